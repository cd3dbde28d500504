"""Reading text in whatever encoding it was saved."""

import codecs
import glob
import os
from pathlib import Path
from typing import TypeAlias

from milac_hw._errors import InputError
from milac_hw._limits import MAX_TEXT_BYTES
from milac_hw.files._output import note_input

PathLike: TypeAlias = str | os.PathLike[str]

_SHIPPED = "builtin:"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODED = "\N{REPLACEMENT CHARACTER}"
LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u200b": None})


def read_start(path: Path, count: int, limit: int | None = None) -> bytes:
    """The first `count` bytes of a file that exists and is no larger than `limit`."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link to a file that does not exist")
    if not path.exists():
        with_suffix = " or ".join(sorted(own.name for own in path.parent.glob(f"{glob.escape(path.name)}.*")))
        hint = f"did you mean {with_suffix}?" if with_suffix else "check its name and its folder"
        raise InputError(f"{path} does not exist; {hint}")
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'a pipe or a device'}, not a file")
    note_input(path)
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


def check_version(path: PathLike, kind: str, found: object, newest: int) -> None:
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{path} has no valid {kind} format version")
    if found > newest:
        raise InputError(
            f"{path} is a {kind} file of format version {found}, and this release reads up to {newest}; "
            "upgrade milac-hw"
        )


def user_path(text: str) -> Path:
    """A leading ~ is the home folder, unless it only starts a name, as in ~old.cal."""
    return Path(os.path.expanduser(text))  # noqa: PTH111 - Path.expanduser raises for such a name


def is_shipped(path: PathLike) -> bool:
    """Such a name means a file of the package, so a setup that holds it works on any machine."""
    return isinstance(path, str) and path.startswith(_SHIPPED)


def shipped_or_own(path: PathLike) -> Path:
    if not is_shipped(path):
        return Path(path)
    files = {own.name: own for own in Path(__file__).with_name("builtin").iterdir()}
    if (name := os.fspath(path).removeprefix(_SHIPPED)) not in files:
        raise InputError(f"the package has no file {name}; it has {', '.join(_SHIPPED + own for own in files)}")
    return files[name]
