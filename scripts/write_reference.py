"""Print docs/python.md from the docstrings: `python scripts/write_reference.py > docs/python.md`."""

import inspect
import re

import survflow as sf
from survflow import SurvivalModel

INTRODUCTION = """# Python reference

Every public name, with `import survflow as sf`. `help()` on any of them gives its arguments.
`scripts/write_reference.py` writes this page from the docstrings.

- **What is public.** The names and [members](#members) on this page, what scikit-learn's conventions add to
  an estimator, and the attributes that the manual or a docstring names. Other attributes are internal, and so
  are the constructors of results and the subclasses of `Distribution`.
- **Seeds.** An estimator takes `random_state`, and a function or a method takes `seed`.
- **Intervals.** A table calls their ends `lower` and `upper`.
- **`censoring=None`** means Kaplan-Meier in the metrics, trees and reserves, Cox in `ConformalLowerBound`,
  and elsewhere Beran, as in `ipcw_weights`."""
MODEL_METHODS = (
    "predict_distribution predict score predict_survival_function predict_cumulative_hazard_function "
    "predict_path log_likelihood save"
)


def table(title, owner, names):
    rows = [f"| `{name}` | {summary(getattr(owner, name))} |" for name in names]
    return "\n".join([f"## {title}", "", "| Name | What it is |", "| --- | --- |", *rows])


def summary(item):
    return " ".join(inspect.getdoc(item).split("\n\n")[0].split()).replace("|", r"\|")


def classes(packages):
    """Each public class, and each result that only a function's annotation names, by its label."""
    exported = {
        getattr(getattr(sf, package), name): f"{package}.{name}"
        for package in packages
        for name in getattr(sf, package).__all__
    }
    for item, label in exported.items():
        if inspect.isclass(item):
            yield f"`{label}`", item
        elif inspect.isfunction(item):
            result = item.__annotations__["return"]
            result = item.__globals__.get(result) if isinstance(result, str) else result
            if is_ours(result) and result not in (*exported, sf.Distribution):
                yield f"the result of `{label}`", result


def is_ours(item):
    return inspect.isclass(item) and item.__module__.startswith("survflow.")


def members(cls):
    """Its methods and fields, and the attributes that a docstring lists, beyond those of every model."""
    names = []
    for owner in filter(is_ours, reversed(cls.__mro__)):
        annotated = inspect.get_annotations(owner)
        # What an estimator annotates is its settings and its internal state.
        names += [] if hasattr(cls, "fit") else annotated
        names += [name for name in vars(owner) if name not in annotated]
        listed = inspect.cleandoc(owner.__doc__ or "").partition("Attributes:")[2]
        names += re.findall(r"\w+", " ".join(re.findall(r"^    (\w[\w, ]*):", listed, re.MULTILINE)))
    shared = ["fit", "save", *MODEL_METHODS.split()] if issubclass(cls, SurvivalModel) else []
    hidden = re.compile(r"_.*|set_\w+_request")
    return [name for name in dict.fromkeys(names) if name not in shared and not hidden.fullmatch(name)]


def member_table(packages):
    found = {label: ", ".join(f"`{name}`" for name in members(cls)) for label, cls in classes(packages)}
    rows = [f"| {label} | {names} |" for label, names in found.items() if names]
    about = "A survival model has these besides the methods above, `unique_times_` and `causes_`."
    return "\n".join(["## Members", "", about, "", "| Of | Members |", "| --- | --- |", *rows])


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
        member_table(packages),
    ]
    return "\n\n".join([INTRODUCTION, *sections]) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
