"""Reading text in whatever encoding it was saved, and writing files without losing any."""

import codecs
import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from milac_hw._errors import InputError, StorageError
from milac_hw._limits import MAX_TEXT_BYTES

PathLike: TypeAlias = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODED = "\N{REPLACEMENT CHARACTER}"


def read_start(path: Path, count: int, limit: int | None = None) -> bytes:
    """The first `count` bytes of a file that exists and is no larger than `limit`."""
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"{path} does not exist")
    if limit is not None and (size := path.stat().st_size) > limit:
        raise InputError(f"{path} has {size / 2**20:.0f} MiB, over the limit of {limit >> 20} MiB")
    try:
        with path.open("rb") as file:
            return file.read(min(count, path.stat().st_size))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A file's text with LF line ends. Bytes of a legacy code page become `UNDECODED`."""
    data = read_start(path, limit, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding or "utf-8", "replace")
    if "\0" in text:
        raise InputError(f"{path} is neither text nor a binary format that milac-hw reads")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already; choose another name, or pass --force to replace it")


def check_version(path: Path, kind: str, found: object, newest: int) -> None:
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{path} has no valid {kind} format version")
    if found > newest:
        raise InputError(
            f"{path} is a {kind} file of format version {found}, and this release reads up to {newest}; "
            "upgrade milac-hw"
        )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, which becomes `path` only once it is whole."""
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
