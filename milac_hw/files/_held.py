"""What a setup holds in place of a file's name, when it was given the object itself."""

import functools
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.files._disk import PathLike, user_path

_LABEL = re.compile(r"<.+, [0-9a-f]{16}>")


class Held(str):
    """A frozen copy of what an object's file would hold: a JSON header and arrays.

    Its text is `name` and a digest of the content, so setups, caches and checkpoints compare it as they do a path.
    """

    kind: str
    name: str
    _header: str
    _arrays: dict[str, Array]

    def __new__(cls, kind: str, name: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        # A .npy file keeps Fortran order and no other, and the order decides how products round.
        copies = {key: np.array(array, order="A", subok=False) for key, array in arrays.items()}
        digest = hashlib.sha256((text := json.dumps(header)).encode())
        for key, array in sorted(copies.items()):
            if array.dtype.kind not in "biufc":
                raise InputError(f"the {kind} holds something other than numbers")
            digest.update(f"{key} {array.dtype.str} {array.shape}".encode())
            digest.update(array.tobytes())
        held = super().__new__(cls, f"<{name}, {digest.hexdigest()[:16]}>")
        held.kind, held.name, held._header, held._arrays = kind, name, text, copies
        return held

    def content(self, *kinds: str) -> tuple[dict[str, Any], dict[str, Array]]:
        """The header and the arrays, as fresh as from a file. It must be of one of the `kinds`."""
        if self.kind not in kinds:
            raise InputError(f"{self} holds no {kinds[0]}")
        return json.loads(self._header), {key: array.copy(order="A") for key, array in self._arrays.items()}

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, (self.kind, self.name, json.loads(self._header), self._arrays)


@functools.singledispatch
def packed(value: object) -> object:
    """One of our own objects as a `Held`, and anything else as it is. Each class registers beside its file's reader."""
    return value


def located(path: PathLike) -> Path | Held:
    """Where a reader finds its data."""
    return path if isinstance(path, Held) else user_path(os.fspath(path))


def is_label(text: object) -> bool:
    """Whether this is the text of a `Held`, with or without its content."""
    return isinstance(text, str) and _LABEL.fullmatch(text) is not None
