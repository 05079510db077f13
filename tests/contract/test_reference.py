"""The reference is made from the docstrings, so every public name needs one, and a page that shows it."""

import inspect
from pathlib import Path

import survflow as sf

PAGES = Path(__file__).parents[2] / "docs" / "python"
PACKAGES = [name for name in sf.__all__ if inspect.ismodule(getattr(sf, name))]


def test_every_public_name_is_on_a_page():
    assert {page.stem for page in PAGES.glob("*.md")} == {"survflow", *PACKAGES}
    listed = {line.strip("- ") for line in (PAGES / "survflow.md").read_text("utf-8").splitlines()}
    assert set(sf.__all__) - set(PACKAGES) <= listed


def test_every_public_name_has_a_docstring():
    owners = [sf, *(getattr(sf, name) for name in PACKAGES)]
    assert [name for owner in owners for name in owner.__all__ if not getattr(owner, name).__doc__] == []
