"""Every public name has a docstring, which names each argument."""

import doctest
import functools
import importlib
import inspect
import pkgutil
import re

import attrs
import numpy as np
import pytest

import milac_hw
from support import ROOT


def public_modules(name="milac_hw"):
    """The command line's interface is its commands, and the Pico's files are not for this Python."""
    module = importlib.import_module(name)
    yield module
    for child in pkgutil.iter_modules(getattr(module, "__path__", [])):
        if not child.name.startswith("_") and child.name not in ("cli", "pico"):
            yield from public_modules(f"{name}.{child.name}")


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(milac_hw.__name__)


def unwrapped(member):
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return getattr(member, "__func__", member)


def members(cls):
    """Each public method and property that we define. One that overrides another may share its docstring."""
    found = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        # attrs turns a cached property into a slot, and keeps the function in the class's __getattr__.
        defaults = getattr(vars(base).get("__getattr__"), "__defaults__", None) or ({},)
        for name, member in (vars(base) | defaults[0]).items():
            function = unwrapped(member)
            if not name.startswith("_") and inspect.isfunction(inspect.unwrap(function)):
                inherited = found.get(name, (None, None))[1]
                found[name] = function, function.__doc__ or inherited
    return found


def arguments(thing):
    if inspect.isclass(thing) and not inspect.isfunction(thing.__init__):
        return []
    if inspect.isclass(thing) and "__attrs_attrs__" in vars(thing):
        return [field.name for field in attrs.fields(thing) if field.init and not field.name.startswith("_")]
    names = inspect.signature(thing).parameters
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def faults(title, thing, docstring):
    if not docstring:
        yield f"{title} has no docstring"
    elif missing := [name for name in arguments(thing) if not re.search(rf"\b{name}\b", docstring)]:
        yield f"{title} does not name {', '.join(missing)}"


def all_faults(name, thing):
    if inspect.isclass(thing) or inspect.isfunction(inspect.unwrap(thing)):
        yield from faults(name, thing, thing.__doc__)
    for member, (function, docstring) in members(thing).items() if inspect.isclass(thing) else ():
        # A pytest class's tests are named for what they check, and pytest gives their arguments.
        if not member.startswith("test_"):
            yield from faults(f"{name}.{member}", function, docstring)


@pytest.mark.parametrize("module", list(public_modules()), ids=lambda module: module.__name__)
def test_every_public_name_is_documented(module):
    assert module.__doc__
    found = [fault for name in getattr(module, "__all__", ()) for fault in all_faults(name, getattr(module, name))]
    assert not found, "\n".join(found)


def test_the_check_sees_each_kind_of_gap():
    @attrs.frozen
    class Example:
        """It has a gain."""

        __module__ = "milac_hw.example"
        gain: float
        phase: float

        def scale(self, factor):
            """Make it larger."""

        @property
        def power(self): ...

        @functools.cached_property
        def loss(self): ...

    assert sorted(all_faults("Example", Example)) == [
        "Example does not name phase",
        "Example.loss has no docstring",
        "Example.power has no docstring",
        "Example.scale does not name factor",
    ]


def test_the_python_page_lists_every_public_module_for_the_api_reference():
    listed = re.findall(r"(?m)^\| `(milac_hw[\w.]*)` \|", (ROOT / "docs/python.md").read_text("utf-8"))
    assert set(listed) == {module.__name__ for module in public_modules() if getattr(module, "__all__", None)}


def test_the_examples_in_the_docstrings_give_what_they_show():
    names = {name: getattr(module, name) for module in public_modules() for name in getattr(module, "__all__", ())}
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, thing in names.items():
        runner.run(parser.get_doctest(inspect.getdoc(thing) or "", names | {"np": np}, name, None, None))
    assert runner.tries > 100
    assert not runner.failures
