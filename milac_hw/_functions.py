"""Functions that a setup names: an entry point, `module:function`, or an object that was passed in Python."""

import contextlib
import contextvars
import functools
import hashlib
import importlib
import inspect
import io
import os
import pickle
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError, MethodError, suggest
from milac_hw._parts import kind_of
from milac_hw._plugins import entry_point

_PATH_FORM = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_CACHED_FUNCTION: Any = type(functools.cache(print))


class Plugin(NamedTuple):
    """An entry-point group, the word for what it holds, and the classes whose `objects` serve in a function's place."""

    group: str
    kind: str
    objects: tuple[type, ...] = ()
    names: tuple[str, ...] = ()  # those that the setup's builder knows, in a group without entry points


class Context(NamedTuple):
    """What a user's estimator or precoder is told of its call, if it has a parameter `context`.

    Attributes:
        block: The block's index. It is None for trial calls before the first block, which are on drawn channels.
        time_s: The time at which the block starts, or None before the first block.
        users: The number of the user in each column, from 0. An estimator is called for one group at a time.
    """

    block: int | None
    time_s: float | None
    users: tuple[int, ...]


present_block = contextvars.ContextVar[tuple[int, float] | tuple[None, None]]("present_block", default=(None, None))

# The users in a precoder's columns, where they are only some of all.
served_users = contextvars.ContextVar[Sequence[int] | None]("served_users", default=None)


class Named(str):
    """The name of a function, with the function itself. Files keep the name, and workers get both.

    `stamp` tells apart the objects that share a name.
    """

    function: Any
    stamp: str
    _pickled: bytes | None

    def __new__(cls, name: str, function: Any, pickled: bytes | None = None, stamp: str = "") -> Self:
        named = super().__new__(cls, name)
        named.function, named._pickled = function, pickled
        named.stamp = stamp or os.urandom(16).hex()
        return named

    def load(self) -> Any:
        if self._pickled is not None:  # from this program's own sweep, never from a file
            self.function, self._pickled = pickle.loads(self._pickled), None
        return self.function

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Named, (str(self), None, self._pickled or _by_value(self, self.function), self.stamp)


def named(value: Any) -> Any:
    """Text stays as it is, and a callable gets a name. Each of our own methods has one already."""
    if type(value).__module__.startswith("milac_hw.") and (name := vars(type(value)).get("name")):
        return name if isinstance(name, str) else value.name
    return named_object(value) if callable(value) else value


def named_object(value: Any) -> Named:
    described = _described(value)
    return Named(f"{described.__module__}:{described.__qualname__}", value)


def _described(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    return function if hasattr(function, "__qualname__") else type(function)


def check_name(plugin: Plugin, name: str) -> None:
    """Refuse what can never be found, without importing anything."""
    if isinstance(name, Named) or _PATH_FORM.fullmatch(name.replace(".py:", "/:")):
        return
    if name in plugin.names:
        return
    if ":" in name or name.endswith(".py"):
        raise InputError(f"{name!r} cannot name the {plugin.kind}; write module:function, as mine:function for mine.py")
    try:
        if not plugin.group:
            raise InputError(f"unknown {plugin.kind} {name!r}; {suggest(name, plugin.names)}")
        entry_point(plugin.group, name, plugin.kind)
    except InputError as error:
        raise InputError(
            f"{error} Your own is named module:function."
            if str(error).endswith("?")
            else f"{error}, or module:function"
        ) from None


def _import(module: str) -> Any:
    """The working folder comes first, as for a script. It then stays last, for what the module imports later."""
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    try:
        importlib.invalidate_caches()
        return importlib.import_module(module)
    finally:
        sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)


def load_function(plugin: Plugin, name: str) -> Any:
    check_name(plugin, name)
    module, _, attribute = name.partition(":")
    try:
        if isinstance(name, Named):
            return name.load()
        return (
            attrgetter(attribute)(_import(module)) if attribute else entry_point(plugin.group, name, plugin.kind).load()
        )
    except (Exception, SystemExit) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == module
        cause = f"there is no {module}.py in {Path.cwd()}, and no such package" if absent else describe_error(error)
        raise MethodError(f"cannot load the {plugin.kind} {name}: {cause}") from error


def describe_error(error: BaseException) -> str:
    """The exception, and the last line of the user's own code that it passed."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_own_file(frame.filename)]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


@functools.cache
def _installed() -> tuple[str, ...]:
    return (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), "<frozen", str(Path(__file__).parent) + os.sep)


def _is_own_file(name: str) -> bool:
    return not name.startswith(_installed())


def _source_file(function: Any) -> Path | None:
    name = getattr(sys.modules.get(_described(function).__module__), "__file__", None)
    return Path(name) if name and Path(name).is_file() else None


def _modules_beside(function: Any) -> list[ModuleType]:
    """The function's own module and those in its folder, unless they are installed. A notebook's is the working one."""
    home, source = _described(function).__module__, _source_file(function)
    if source is None:
        folder = Path.cwd()
    elif _is_own_file(str(source)):
        folder = source.resolve().parents[home.count(".") + (source.stem == "__init__")]
    else:
        return []
    modules = []
    for name, module in list(sys.modules.items()):
        members = getattr(module, "__dict__", {})
        file = members.get("__file__")
        # A script is also listed under the name __mp_main__.
        if members.get("__name__") != name or not file or not _is_own_file(file):
            continue
        if name == home or Path(file).resolve() in (folder / f"{name}.py", folder / name / "__init__.py"):
            modules.append(module)
    return modules


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _pickled(function: Any, *, for_digest: bool = False) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            """A function under functools.cache would travel by its name, which no worker finds in a script."""
            if isinstance(value, _CACHED_FUNCTION) and _is_own_file(str(_source_file(value) or "")):
                return _cached, (value.__wrapped__, value.cache_parameters())
            reduced = super().reducer_override(value)
            if for_digest and isinstance(value, type) and isinstance(reduced, tuple):
                # A script's class gets a random number in each process, so only its name and members count.
                return str, (value.__qualname__,), (value.__bases__, reduced[2:3])
            return reduced

    Pickler(buffer := io.BytesIO()).dump(function)
    return buffer.getvalue()


def _by_value(name: str, function: Any) -> bytes:
    """Modules that are not installed travel too, so a worker needs no copy of them and never runs an old one."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    beside = (module for own in getattr(function, "users_objects", [function]) for module in _modules_beside(own))
    modules = [module for module in dict.fromkeys(beside) if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _pickled(function)
    except Exception as error:
        raise MethodError(
            f"{name} cannot be sent to another process ({describe_error(error)}); use one worker"
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def carried(plugin: Plugin, name: str) -> tuple[str, str]:
    """The name as a sweep sends it to its workers, and a digest that changes with the code. Ours need neither."""
    if name in plugin.names:
        return name, ""
    if ":" not in name and entry_point(plugin.group, name, plugin.kind).module.startswith("milac_hw."):
        return name, ""
    function = load_function(plugin, name)
    digest = hashlib.sha256(b"" if (source := _source_file(function)) is None else source.read_bytes())
    if isinstance(name, Named):  # it may hold values of its own
        try:
            digest.update(_pickled(function, for_digest=True))
        except Exception:
            digest.update(os.urandom(16))
    # What a module holds may depend on more than its text, so a worker must not take it for the last sweep's.
    stamp = digest.hexdigest() if isinstance(name, Named) else ""
    return Named(name, function, stamp=stamp), digest.hexdigest()


def _called(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*(value.copy() if isinstance(value, np.ndarray) else value for value in arguments))
    except (Exception, SystemExit) as error:
        raise MethodError(f"{what} raised {describe_error(error)}") from error


def checked_call(what: str, function: Callable[..., Any], shape: tuple[int, ...], *arguments: Array | float) -> Array:
    """Call a user's function on copies, and return a finite complex array of the given shape."""
    result = _called(what, function, *arguments)
    try:
        values = np.asarray(result)
    except (TypeError, ValueError, RuntimeError):
        values = np.array(None)
    if values.dtype.kind not in "biufc":
        raise MethodError(f"{what} returned {type(result).__name__}, not an array of numbers")
    if values.shape != shape:
        raise MethodError(f"{what} returned shape {values.shape}, not {shape}")
    if not np.isfinite(values).all():
        raise MethodError(f"{what} returned NaN or infinity")
    return np.array(values, complex)


@attrs.frozen(slots=False, repr=False)
class UserFunction:
    """A user's function under its name. One that is only named, as in a run file, is imported when it is called."""

    plugin: Plugin
    name: str

    @classmethod
    def loaded(cls, plugin: Plugin, given: Any) -> Self:
        """From a function, or from its name."""
        if not isinstance(name := named(given), str):
            raise InputError(
                f"the {plugin.kind} must be one of our objects, a function or a name, not {kind_of(given)}"
            )
        if isinstance(function := load_function(plugin, name), type):
            raise InputError(f"the {plugin.kind} {name} is a class; pass an object of it, as in {function.__name__}()")
        return cls(plugin, name if isinstance(name, Named) else Named(name, function))

    @property
    def function(self) -> Any:
        return load_function(self.plugin, self.name)

    @property
    def what(self) -> str:
        return f"the {self.plugin.kind} {self.name}"

    @functools.cached_property
    def takes_context(self) -> bool:
        try:
            return "context" in inspect.signature(self.function).parameters
        except (TypeError, ValueError):
            return False

    @property
    def remembers(self) -> bool:
        """Whether its result may depend on earlier calls."""
        return self.takes_context or _described(self.function) is type(self.function)

    def __call__(self, *arguments: Any) -> Any:
        return _called(self.what, self.function, *arguments)

    def _for(self, users: Iterable[int]) -> Any:
        if not self.takes_context:
            return self.function
        block, time_s = present_block.get()
        return functools.partial(self.function, context=Context(block, time_s, tuple(map(int, users))))

    def about(self, users: Iterable[int], *arguments: Any) -> Any:
        """A call with a `Context` for these users, if it wants one."""
        return _called(self.what, self._for(users), *arguments)

    def array(self, shape: tuple[int, ...], users: Iterable[int], *arguments: Array | float) -> Array:
        """As `checked_call`, with a `Context` for these users if it wants one."""
        return checked_call(self.what, self._for(users), shape, *arguments)

    def __repr__(self) -> str:
        return str(self.name)


class InBlock:
    """Within it, users' functions are told the block, and their errors name it."""

    def __init__(self, block: int, block_s: float) -> None:
        self._present = block, block * block_s

    def __enter__(self) -> None:
        self._token = present_block.set(self._present)

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        present_block.reset(self._token)
        if isinstance(error, MethodError):
            raise MethodError(f"in block {self._present[0]}, {error}") from error.__cause__


@contextlib.contextmanager
def serving(users: Array | None) -> Iterator[None]:
    token = served_users.set(None if users is None else users.tolist())
    try:
        yield
    finally:
        served_users.reset(token)
