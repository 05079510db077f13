import runpy
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_python_reference_is_current():
    reference = runpy.run_path(ROOT / "scripts" / "write_reference.py")["reference"]()
    assert (ROOT / "docs" / "python.md").read_text(encoding="utf-8") == reference
