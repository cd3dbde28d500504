"""A fitted one-pass tuner, and its file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw.circuits._network import Load
from milac_hw.circuits._tuned_parts import Varactor, with_package_behind_rs
from milac_hw.files._archive import held_archive, prefixed, read_archive, with_prefix, write_archive
from milac_hw.files._disk import PathLike
from milac_hw.files._held import Held, packed
from milac_hw.files._output import refuse_existing
from milac_hw.files._reading import reading
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._bias_lines import Cells

_KIND, _VERSION = "tuner", 1
# Two calibrations of one board differ by less than this relative squared error, and two boards by more.
_SAME_BOARD = 10**-3.5
# The same, for statistics that were learned twice.
_SAME_STATISTICS = 0.1


def _scattered_codes(board: Cells) -> Array:
    return np.arange(len(board.topology.pairs)) ** 2 * 7919 % 10_007 * (board.curves.max_code + 1) // 10_007


def fingerprint(board: Cells) -> Array:
    """The model's transmission at fixed, scattered codes."""
    return board.circuit(Load(), rough=False).transmission(board.cell_admittances(_scattered_codes(board)))


def sketch(subspace: Subspace) -> Array:
    vectors = np.exp(1j * np.outer(np.arange(subspace.antennas) ** 2, [0.7, 1.9]))
    parts = [len(group.users) * group.root @ (group.root.conj().T @ vectors) for group in subspace.groups]
    return np.asarray(np.sum(parts, axis=0) / subspace.users)


@shown
@attrs.frozen(eq=False)
class DirectTuner:
    """What `precoding.tuning = "direct"` fitted for one board. It serves as `precoding.tuner_file`.

    A station's is `station.precoder.tuner`.

    It is accepted for a new calibration that agrees with its own to 35 dB. It counts as stale once its share of the
    search's rate has fallen by 4 percentage points.

    Attributes:
        method: "closed form" or "learned map".
        share: Its sum rate over that of the search, when it was fitted, on draws that the fit never saw.
        parameters: The fitted arrays, by name.
        fingerprint: The transmission of the board's model at fixed codes, (outputs, inputs). It tells boards apart.
        sketch: The users' mean correlation matrix times two fixed vectors, (M, 2). It tells statistics apart.
    """

    method: str
    share: float
    parameters: Mapping[str, Array]
    fingerprint: Array
    sketch: Array

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write it to `path`. A file that exists is replaced only with `overwrite`."""
        refuse_existing(Path(path), overwrite)
        write_archive(Path(path), _KIND, _VERSION, *_pack(self))

    def _view(self) -> View:
        return View(tuner_lines(self))


def tuner_lines(tuner: DirectTuner) -> list[tuple[str, str]]:
    return [
        ("Tuner", f"a {tuner.method}, with {sum(own.size for own in tuner.parameters.values()):,} fitted numbers"),
        ("Board", "{1} inputs, {0} outputs".format(*tuner.fingerprint.shape)),
        ("Share", f"{tuner.share:.1%} of the search's rate, when it was fitted"),
    ]


def _is_near(then: Array, now: Array, tolerance: float) -> bool:
    return then.shape == now.shape and energy(now - then) <= tolerance * energy(now)


def is_for(tuner: DirectTuner, board: Cells) -> bool:
    prints, law = [fingerprint(board)], getattr(board, "law", None)
    if isinstance(law, Varactor):
        cells = with_package_behind_rs(law, _scattered_codes(board)[board.lines_of_cells], board.frequency_hz)
        prints.append(board.circuit(Load(), rough=False).transmission(cells))
    return any(_is_near(tuner.fingerprint, own, _SAME_BOARD) for own in prints)


def knows(tuner: DirectTuner, subspace: Subspace, *, exactly: bool = False) -> bool:
    """Whether it was fitted for these statistics, or unless `exactly`, for another measurement of them."""
    return _is_near(tuner.sketch, sketch(subspace), 1e-20 if exactly else _SAME_STATISTICS)


def _pack(tuner: DirectTuner) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = prefixed("parameters", tuner.parameters) | {"fingerprint": tuner.fingerprint, "sketch": tuner.sketch}
    return {"method": tuner.method, "share": tuner.share}, arrays


@packed.register
def _held(tuner: DirectTuner) -> Held:
    return held_archive(_KIND, _VERSION, *_pack(tuner))


def load_tuner(path: PathLike) -> DirectTuner:
    """Read a one-pass tuner that `milac run --save-tuner` or `DirectTuner.save` wrote.

    Args:
        path: The file, or the value of a setup's `precoding.tuner_file`.

    Returns:
        The tuner.
    """
    header, arrays = read_archive(path, _KIND, _VERSION)
    with reading(path, _KIND):
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError("it holds NaN or infinity")
        parameters, known = with_prefix(arrays, "parameters"), (arrays["fingerprint"], arrays["sketch"])
        return DirectTuner(str(header["method"]), float(header["share"]), parameters, *known)
