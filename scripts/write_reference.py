"""Print docs/python.md from the docstrings: `python scripts/write_reference.py > docs/python.md`."""

import inspect

import survflow as sf
from survflow.core._estimator import SurvivalModel

INTRODUCTION = """# Python reference

Every public name, with `import survflow as sf`. `help()` on any of them gives its arguments.
`scripts/write_reference.py` writes this page from the docstrings."""
MODEL_METHODS = (
    "predict_distribution predict score predict_survival_function predict_cumulative_hazard_function "
    "predict_path log_likelihood save"
)


def table(title, owner, names):
    rows = [f"| `{name}` | {summary(getattr(owner, name))} |" for name in names]
    return "\n".join([f"## {title}", "", "| Name | What it is |", "| --- | --- |", *rows])


def summary(item):
    return " ".join(inspect.getdoc(item).split("\n\n")[0].split()).replace("|", r"\|")


def reference():
    packages = [name for name in sf.__all__ if inspect.ismodule(getattr(sf, name))]
    sections = [
        table("`sf`", sf, [name for name in sf.__all__ if name not in packages]),
        table(
            "Every survival model, after `fit(X, y, sample_weight=None)`",
            SurvivalModel,
            MODEL_METHODS.split(),
        ),
        table("`Distribution`", sf.Distribution, [name for name in vars(sf.Distribution) if name[0] != "_"]),
        *(table(f"`sf.{name}`", getattr(sf, name), getattr(sf, name).__all__) for name in packages),
    ]
    return "\n\n".join([INTRODUCTION, *sections]) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
