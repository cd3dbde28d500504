"""A package's public names are imported when they are first used, so that a program waits only for what it needs."""

import gc
import importlib
import sys

TYPE_CHECKING = False  # the command line imports this before it can take Ctrl-C, and typing is slow to import
if TYPE_CHECKING:
    from collections.abc import Mapping
    from types import ModuleType


def imported(name: str) -> "ModuleType":
    """An import makes many objects and no garbage, so the collector would only take a fifth of its time."""
    collects = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if collects:
            gc.enable()


def export_on_demand(package: str, homes: "Mapping[str, str]") -> None:
    """`homes` has the names that each of its modules defines. The package's own packages are found too."""
    own = vars(sys.modules[package])

    def find(name: str) -> object:
        for home, names in homes.items():
            if name in names.split():
                return own.setdefault(name, getattr(imported(f"{package}.{home}"), name))
        try:
            return imported(f"{package}.{name}")
        except ModuleNotFoundError as error:
            if not f"{package}.{name}".startswith(error.name or "?"):
                raise
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    own.update(__getattr__=find, __dir__=lambda: sorted({*own, *own["__all__"]}))
