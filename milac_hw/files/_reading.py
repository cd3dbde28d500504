"""What every reader of a stored format shares."""

import contextlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from milac_hw._arrays import Array, check_size
from milac_hw._errors import InputError, MilacError
from milac_hw.files._disk import PathLike
from milac_hw.files._failures import failure_to_read


@contextlib.contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises into one plain error that names the cause."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except MilacError:
        raise
    except Exception as error:
        raise failure_to_read(path, kind, error) from None


def read_npy(file: IO[bytes]) -> Array:
    """One .npy stream, with its size checked first and without pickle."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = formats.read_array_header_1_0(file) if old else formats.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded; save a numeric array")
    check_size((*shape, -(-dtype.itemsize // 16)))
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)
