"""A switch as cells: each throw is a cell between the pole and its own pin, and all obey one code."""

import attrs
import numpy as np

from milac_hw._arrays import Array, power, watts
from milac_hw.circuits._cells import Branch, CellLaw
from milac_hw.circuits._circuit import Solution
from milac_hw.circuits._network import Y0


@attrs.frozen(eq=False)
class Throw(CellLaw):
    """It has `on_ohm` at the code `place`, and `off_f` at every code."""

    place: int
    on_ohm: float
    off_f: float
    iip3_dbm: float | None
    biased: bool = attrs.field(default=False, kw_only=True)

    def branches(self, codes: Array) -> list[Branch]:
        closed = Branch(np.where(codes == self.place, self.on_ohm, np.inf))
        return [closed, Branch(0.0, 0.0, 1 / self.off_f)] if self.off_f else [closed]


def switch_distortion(closed: Solution, on_ohm: Array, iip3_dbm: Array, incident: Array) -> Array:
    """The waves (N, n) that leave beyond the linear ones, for incident waves in peak volts.

    The cells of the solution are the `closed` throws. All distortion is put down to their resistance, whose voltage
    is R·i + α·i³, with the α that gives a lone switch in a 50 Ω line its intercept point.
    """
    line_ohm = 2 / Y0 + on_ohm
    intercept_a = 2 * np.sqrt(2 * watts(0) * 10 ** (iip3_dbm / 10) / Y0) / line_ohm
    currents = 2 * closed.excitation.T @ incident / on_ohm[:, None]
    volts = (line_ohm / intercept_a**2)[:, None] * power(currents) * currents
    return np.asarray(closed.transfer @ (volts / on_ohm[:, None]) / Y0)
