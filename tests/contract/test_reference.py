"""The reference is made from the docstrings, so every public name needs one, and a page that shows it."""

import inspect
import re
from pathlib import Path

import griffe
import pytest

import survflow as sf

PAGES = Path(__file__).parents[2] / "docs" / "python"
PACKAGES = [name for name in sf.__all__ if inspect.ismodule(getattr(sf, name))]
RETURN_ANYTHING = {"load"}  # a file may hold any kind of model


def test_every_public_name_is_on_a_page():
    assert {page.stem for page in PAGES.glob("*.md")} == {"survflow", *PACKAGES}
    listed = {line.strip("- ") for line in (PAGES / "survflow.md").read_text("utf-8").splitlines()}
    assert set(sf.__all__) - set(PACKAGES) <= listed


def test_every_public_name_has_a_docstring():
    owners = [sf, *(getattr(sf, name) for name in PACKAGES)]
    assert [name for owner in owners for name in owner.__all__ if not getattr(owner, name).__doc__] == []


def public_callables(package):
    """Each function, class, method and property on a package's page, by name."""
    owner = getattr(sf, package) if package in PACKAGES else sf
    for name in owner.__all__:
        thing = getattr(owner, name)
        if callable(thing):
            yield name, thing
        for base in thing.__mro__ if inspect.isclass(thing) else ():
            if base.__module__.startswith("survflow.") and (base is thing or base.__name__ not in sf.__all__):
                for member, value in vars(base).items():
                    is_method = inspect.isroutine(value) or isinstance(value, property)
                    if is_method and (not member.startswith("_") or member == "__call__"):
                        yield f"{name}.{member}", getattr(thing, member)


def signature_of(thing):
    """The arguments that a user gives and the result, or None for a class that takes no arguments."""
    function = thing.__init__ if inspect.isclass(thing) else getattr(thing, "fget", thing)
    if not inspect.isroutine(function) or not getattr(function, "__module__", "").startswith("survflow"):
        return None
    signature = inspect.signature(function)
    given = [each for each in signature.parameters.values() if each.name != "self" and each.name[0] != "_"]
    return signature.replace(parameters=given)


def says_any(annotation):
    """Whether `Any` is the type, or one side of a union. In brackets, as in `dict[str, Any]`, it is not."""
    return "Any" in re.findall(r"\w+", re.sub(r"\[.*\]", "", str(annotation)))


@pytest.mark.parametrize("package", ["survflow", *PACKAGES])
def test_no_public_signature_says_any(package):
    vague = []
    for name, thing in public_callables(package):
        if (signature := signature_of(thing)) is not None:
            named = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
            vague += [f"{name}({each.name})" for each in named if says_any(each.annotation)]
            vague += [f"{name}()"] * (says_any(signature.return_annotation) and name not in RETURN_ANYTHING)
    assert vague == []


@pytest.mark.parametrize("package", ["survflow", *PACKAGES])
def test_every_docstring_names_its_arguments(package):
    unnamed = []
    for name, thing in public_callables(package):
        text = inspect.getdoc(thing) or ""
        # As the head of an entry under "Args:", alone or among others, or between backticks in a sentence.
        heads = re.findall(r"^ {4}([\w*, ]+):", text, re.MULTILINE) + re.findall(r"`(\w+)", text)
        named = set(re.findall(r"\w+", " ".join(heads)))
        arguments = getattr(signature_of(thing), "parameters", ())
        unnamed += [f"{name}({argument})" for argument in arguments if argument not in named]
        unnamed += [name] * (not text)
    assert unnamed == []


@pytest.fixture(scope="module")
def reference():
    """survflow as the site's builder reads it."""
    extensions = griffe.load_extensions("dataclasses", str(PAGES.parent / "reference_extension.py"))
    return griffe.load("survflow", extensions=extensions, search_paths=[PAGES.parents[1]])


def test_the_reference_shows_every_public_method_with_its_text(reference):
    shared, missing = reference["SurvivalModel"].members, []
    for package in ["survflow", *PACKAGES]:
        page = reference if package == "survflow" else reference[package]
        for name, thing in public_callables(package):
            owner, _, method = name.partition(".")
            if not method or method.endswith("_request"):  # scikit-learn's own
                continue
            is_shared = "SurvivalModel" in page[owner].bases and thing is getattr(
                sf.SurvivalModel, method, None
            )
            member = (shared if is_shared else page[owner].members).get(method)
            missing += [name] * (member is None or member.docstring is None)
    assert missing == []


def test_the_reference_shows_examples_as_code_and_results_without_constructors(reference):
    sections = reference["reserving.claim_triangle"].docstring.parse("google", returns_multiple_items=False)
    by_kind = {section.kind.value: section.value for section in sections}
    assert by_kind["examples"][0][1].startswith(">>> ")
    assert [each.description[:6] for each in by_kind["returns"]] == ["Shape "]
    result = reference["explain.Contributions"]
    assert "reasons" in result.members and "__init__" not in result.members
    assert "__init__" in reference["risk.Scenario"].members
