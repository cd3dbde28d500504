"""Writing files without losing any. Every writer asks `refuse_existing` before its work, and writes by `replacing`."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from milac_hw._errors import InputError, StorageError

_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextlib.contextmanager
def protecting(paths: Iterable[Path]) -> Iterator[None]:
    """Within it, nothing overwrites these files, or any other that is read."""
    token = _inputs.set(set(paths))
    try:
        yield
    finally:
        _inputs.reset(token)


def note_input(path: Path) -> None:
    if (inputs := _inputs.get()) is not None:
        inputs.add(path)


def take_back(path: Path) -> None:
    """A file of our own, which is read in order to be continued, is no input."""
    if (inputs := _inputs.get()) is not None:
        inputs.discard(path)


def refuse_input(path: Path, inputs: Iterable[Path] = ()) -> None:
    if path.is_file() and any(own.is_file() and own.samefile(path) for own in (*(_inputs.get() or ()), *inputs)):
        raise InputError(f"{path} is an input of this run, and is never replaced; write to another file")


def refuse_existing(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if blocking := next((folder for folder in path.parents if folder.exists() and not folder.is_dir()), None):
        raise InputError(f"{blocking} is a file, so it cannot hold {path.name}; name a folder")
    refuse_input(path, inputs)
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists already; choose another name, or pass --force (overwrite=True in Python) to replace it"
        )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, which becomes `path` only once it is whole."""
    refuse_input(path)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
