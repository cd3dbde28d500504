"""The twin's cells, with every hidden error."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from milac_hw._arrays import Array
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._specimen import DRIFT, LIFETIMES, SHAPE, SPREAD, BiasFaults, Flaws
from milac_hw.circuits._cells import Branch, Packaged, equivalent_branches
from milac_hw.circuits._tuned_parts import Varactor, in_package

# SPICE's defaults for a diode, at 27 °C.
_SATURATION_A, _THERMAL_V = 1e-14, 0.025865
# Varactors' data sheets give no carrier lifetime, so each diode draws its own between these.
_LIFETIMES_S = (1e-12, 1e-7)
_SOLDER_OHM = 0.05


def reversed_diode(law: Varactor, codes: Array, lifetime_s: Array | float, frequency_hz: float) -> Packaged:
    """The tuned branch at one frequency, where the bias drives a forward current through the bias resistor."""
    from scipy.special import wrightomega

    bias_ohm, supply_v = cast(float, law.fixed.bias_ohm), law.volts(codes)
    # Shockley's law behind a resistor has this closed form.
    least = _SATURATION_A * bias_ohm / _THERMAL_V
    conductance = wrightomega(math.log(least) + least + supply_v / _THERMAL_V).real / bias_ohm
    forward_v = supply_v - (conductance * _THERMAL_V - _SATURATION_A) * bias_ohm
    omega = 2 * math.pi * frequency_hz
    junction = 1 / (conductance + 1j * omega * (law.junction_f(-forward_v) + conductance * lifetime_s))
    return in_package(law, Branch(law.rs_ohm + junction.real, 0.0, -omega * junction.imag))


class TrueCells:
    def __init__(self, model: CellBoard, flaws: Flaws, *, reshaped: bool = False) -> None:
        self._model, self._flaws, self._faults = model, flaws, BiasFaults(model.encoding, flaws)
        cells, self._law = len(model.curves.responsive), flaws.cell_table or model.law
        self._spread = flaws.rng(SPREAD).standard_normal((2, cells))
        self._drift = flaws.rng(DRIFT).standard_normal(cells)
        shortest, longest = np.log(_LIFETIMES_S)
        self._lifetimes_s = np.exp(flaws.rng(LIFETIMES).uniform(shortest, longest, cells))
        faulty = self._faults.dead, self._faults.reversed, self._faults.missing, self._faults.shorted
        self._dead, self._reversed, self._missing, self._shorted = (
            np.isin(np.sort(model.lines_of_cells), lines) for lines in faulty
        )
        self._unwound = np.isin(np.sort(model.lines_of_cells), self._faults.unwound)
        if reshaped and self._law is not None:
            self._law = self._law.scattered(flaws.rng(SHAPE), flaws.cell_spread, cells)

    def admittances(self, codes: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        model, flaws = self._model, self._flaws
        beside: Sequence[Branch | Packaged]
        if self._law is not None:
            driven = model.by_cell(self._faults.driven(codes, previous))
            tuned, *beside = self._law.parts(driven, frequency_hz)
            values = self._with_faulty_diodes(tuned.admittance(frequency_hz), driven, frequency_hz)
        else:
            at_carrier = model.cell_admittances(self._faults.nearest(codes, previous))
            tuned, *beside = equivalent_branches(at_carrier, model.frequency_hz)
            values = tuned.admittance(frequency_hz)
        values = values * flaws.factor(self._spread[0], self._drift, block)
        inductor = cast(Varactor, self._law).fixed.inductor if self._unwound.any() else ()
        for place, branch in enumerate(beside):
            added = branch.admittance(frequency_hz) * flaws.factor(self._spread[1], 0, block)
            values = values + (added * ~self._unwound if place < len(inductor) else added)
        return np.where(self._dead, 0, values)

    def _with_faulty_diodes(self, healthy: Array, codes: Array, frequency_hz: float) -> Array:
        law, values = cast(Varactor, self._law), np.where(self._missing, 0, healthy)
        if self._reversed.any():
            forward = reversed_diode(law, codes, self._lifetimes_s, frequency_hz)
            values = np.where(self._reversed, forward.admittance(frequency_hz), values)
        if self._shorted.any():
            bridged = law.fixed.around(Branch(_SOLDER_OHM, law.ls_h))[0]
            values = np.where(self._shorted, bridged.admittance(frequency_hz), values)
        return values
