"""For mkdocstrings: make the reference show what `help()` does, for the public names alone."""

import re
from typing import Any

import griffe


class PublicReference(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            # Griffe shows an example as code only under the plural heading.
            text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
            # It takes the words before a result's first colon for a name and a type, so give it no words.
            obj.docstring.value = re.sub(r"(?m)^(Returns:\n +)", r"\1: ", text)

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Add the classes that functions return, and what each class inherits from internal ones."""
        packages = [pkg, *(pkg[name] for name in pkg.exports if pkg[name].is_module)]
        public = {each.path: each for package in packages for each in _exported(package) if each.is_class}
        shown = dict(public)
        for package in packages:
            for result in _results(package):
                if "Args:" not in _text(result):  # users do not build it
                    result.members.pop("__init__", None)
                if result.path not in shown and "Attributes:" in _text(result):
                    shown[result.path] = result
                    result.labels = {"result"}
                    package.set_member(result.name, griffe.Alias(result.name, result, parent=package))
                    package.exports.append(result.name)
        ancestors = {path: cls.mro() for path, cls in shown.items()}
        for path, cls in shown.items():
            parents = [each for each in ancestors[path] if each.path in public]
            shown_there = {each.path for parent in parents for each in (parent, *ancestors[parent.path])}
            for ancestor in ancestors[path]:
                _inherit(cls, ancestor, with_members=ancestor.path not in shown_there)
            if ancestors[path]:
                cls.bases = [each.name for each in parents]


def _inherit(cls: griffe.Class, ancestor: griffe.Class, *, with_members: bool) -> None:
    """Give `cls` the docstrings that its methods lack, and perhaps the members that it does not override."""
    for name, member in ancestor.members.items():
        if name in cls.members:
            own = _target(cls.members[name])
            own.docstring = own.docstring or member.docstring
        elif with_members and not name.startswith("_"):
            cls.set_member(name, griffe.Alias(name, _target(member), parent=cls))


def _results(package: griffe.Module) -> list[griffe.Class]:
    """The classes of survflow that a package's functions return."""
    returns = [each.returns for each in _exported(package) if each.is_function]
    paths = [each.canonical_path for each in returns if isinstance(each, griffe.ExprName)]
    found = [_target(package.modules_collection[path]) for path in paths if path.startswith("survflow.")]
    return [each for each in found if each.is_class]


def _exported(package: griffe.Module) -> list[griffe.Object]:
    return [_target(package[name]) for name in package.exports]


def _target(member: griffe.Object | griffe.Alias) -> griffe.Object:
    return member.final_target if isinstance(member, griffe.Alias) else member


def _text(cls: griffe.Class) -> str:
    return cls.docstring.value if cls.docstring else ""
