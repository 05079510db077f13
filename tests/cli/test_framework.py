import importlib
import re
import subprocess
import sys
from pathlib import Path
from typing import Any, Literal

import pytest

from survflow import InputError
from survflow.cli import commands, ecl, main, stress
from survflow.cli._flags import parse
from survflow.cli._options import OutcomeOptions
from survflow.cli._section import Positional, Section


class Shock(Section):
    column: str
    size: float = 0.0


class Options(OutcomeOptions):
    data: Positional[Path]
    """The table."""
    times: tuple[float, ...] = ()
    resolution: float | Literal["auto"] = "auto"
    plot: bool = True
    set: dict[str, Any] = {}  # noqa: RUF012
    shocks: tuple[Shock, ...] = ()


def options(*words):
    return parse("try", "Try it.", Options, [str(word) for word in words])


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "c.toml").write_text(text)
        return tmp_path / "c.toml"

    return write


def test_flags_and_config_are_one_schema(config):
    path = config(
        'data = "a.csv"\ntimes = [1, 2.5]\nevent-value = 2\nplot = false\njson = true\n'
        '[set]\nwidth = 8\nbase = "normal"\n[[shocks]]\ncolumn = "ltv"\n'
    )
    flags = "--times 1,2.5 a.csv --event-value 2 --no-plot --json --set width=8 --set base=normal"
    assert options("--config", path) == options(*flags.split(), "--shocks", '[{column = "ltv"}]')
    both = options("b.csv", "--config", path, "--set", "width=[4, 4]", "--plot")
    assert (both.data, both.plot, both.set) == (Path("b.csv"), True, {"width": [4, 4], "base": "normal"})


@pytest.mark.parametrize(
    ("words", "text", "message"),
    [
        ("a --tims 1", "", "Unknown argument '--tims'. Did you mean '--times'"),
        ("a b", "", "Unknown argument 'b'"),
        ("", "", "Give DATA: the table"),
        ("a --time", "", "--time: expected one argument"),
        ("a --time x --time y", "", "--time is given more than once"),
        ("first.toml", 'data = "a"', "--config is given more than once: 'first.toml'"),
        ("a --times 1,x", "", "--times cannot be 'x'. Expected: a valid number"),
        ("a --resolution fine", "", "a valid number or 'auto'"),
        ("a --set width", "", "--set takes NAME=VALUE"),
        ("", 'dta = "a"', "c.toml: unknown key 'dta'. Did you mean 'data'"),
        ("a", '[[shocks]]\ncolumn = "x"\nsise = 1', "unknown key 'shocks.0.sise'. Did you mean 'size'"),
        ("a", "[[shocks]]\nsize = 1", "c.toml: shocks.column is missing"),
        ("a", 'unit = "eons"', "c.toml: unit cannot be 'eons'"),
        ("a", "time = ", "c.toml is not valid TOML"),
    ],
)
def test_bad_options_are_explained(config, words, text, message):
    with pytest.raises(InputError, match=message):
        options(*words.split(), "--config", config(text))


def test_unknown_command(capsys):
    assert main(["nonsense"]) == 2
    assert capsys.readouterr().err.startswith("error: There is no command 'nonsense'")


def test_every_command_has_help(capsys):
    for name in commands():
        assert main([name, "--help"]) == 0
        assert "--config" in capsys.readouterr().out


def test_the_manual_names_every_command_and_only_real_flags(capsys):
    docs, flags = Path(__file__).parents[2] / "docs", {"help"}
    for name in commands():
        assert f"`{name}" in (docs / "commands.md").read_text("utf-8")
        main([name, "--help"])
        flags |= set(re.findall(r"^  --([a-z][a-z-]*)", capsys.readouterr().out, re.MULTILINE))
        options = importlib.import_module(f"survflow.cli.{name}").Options
        assert [key for key, field in options.model_fields.items() if not field.description] == []
    guides = "".join(
        page.read_text("utf-8") for page in docs.glob("*.md") if page.stem != "devices"
    )  # it has SLURM's
    assert set(re.findall(r"`--(?:no-)?([a-z][a-z-]*)", guides)) <= flags


def test_help_imports_no_jax():
    code = "import sys; from survflow.cli import main; main(['--help']); sys.exit('jax' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0
    assert "usage: survflow" in done.stdout


def test_stress_and_ecl_skip_each_others_settings(config, capsys):
    path = config('exposure = "a"\nhorizons = [12]\nreverse = ["x"]\nreverse_loss = 5\nhorizon = 60\n')
    words = ["m.sf", "book.csv", "--config", str(path)]
    assert parse("stress", "", stress.Options, words).horizons == (12,)
    assert parse("ecl", "", ecl.Options, words).horizon == 60
    skipped = re.findall("no use for them: (.*)\\.", capsys.readouterr().err)
    assert skipped == ["horizon", "horizons, reverse, reverse_loss"]
