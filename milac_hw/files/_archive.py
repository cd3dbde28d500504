"""Our own versioned files of arrays: an .npz archive with a JSON header."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.files._disk import PathLike, check_version, read_start
from milac_hw.files._held import Held
from milac_hw.files._output import replacing
from milac_hw.files._reading import read_npy, reading

_HEADER = "header.json"


def write_archive(path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_HEADER, json.dumps({"format": f"milac-hw {kind}", "version": version, **header}, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def held_archive(kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Held:
    """What `write_archive` would write, kept in memory."""
    return Held(kind, kind, {"version": version, **header}, arrays)


def is_archive(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with reading(path, "zip"), zipfile.ZipFile(path) as archive:
        return _HEADER in archive.namelist()


def read_archive(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(path, Held):
        header, arrays = path.content(kind)
        check_version(path, kind, header.get("version"), newest)
        return header, arrays
    read_start(Path(path), 0)
    with reading(path, kind), zipfile.ZipFile(path) as archive:
        with archive.open(_HEADER) as file:
            header = json.loads(file.read(1 << 24))
        if header.get("format") != f"milac-hw {kind}":
            raise InputError(f"{path} is not a {kind} file")
        check_version(path, kind, header.get("version"), newest)
        arrays = {}
        for member in archive.namelist():
            if member != _HEADER:
                with archive.open(member) as file:
                    arrays[member.removesuffix(".npy")] = read_npy(file)
    return header, arrays


def with_prefix(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    """The arrays named "prefix/…", under the rest of their names."""
    return {name.removeprefix(prefix + "/"): array for name, array in arrays.items() if name.startswith(prefix + "/")}


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def archive_kind(path: Path) -> str | None:
    if not is_archive(path):
        return None
    with reading(path, "zip"), zipfile.ZipFile(path) as archive, archive.open(_HEADER) as file:
        return str(json.loads(file.read(1 << 24))["format"]).removeprefix("milac-hw ")
