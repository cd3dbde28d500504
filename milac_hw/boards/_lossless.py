"""A board of reciprocal susceptances that take any value. It is tuned in closed form."""

from collections.abc import Iterable

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy, orthonormal_span, svd_operations
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Encoding, Values
from milac_hw.boards._kind import cell_columns
from milac_hw.boards._lumped import ValuedBoard
from milac_hw.circuits._cells import equivalent_branches
from milac_hw.circuits._lossless import lossless_candidates
from milac_hw.circuits._network import Y0, s_from_y, y_from_cells
from milac_hw.circuits._values import CellValues
from milac_hw.files._netlist import equivalent_parts
from milac_hw.tuning._synthesis import Synthesis, Tuning


@attrs.frozen(eq=False)
class LosslessModel(ValuedBoard):
    @property
    def encoding(self) -> Encoding:
        return Values(self.topology, lossless=True)

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        inputs, outputs, load = self.topology.inputs, self.topology.outputs, tuning.load
        loading = load.admittance(outputs)
        readout = load.forward(np.eye(outputs) + loading) / 2
        wanted = np.linalg.lstsq(readout, target, rcond=1e-10)[0]
        if not wanted.any():
            raise InputError(
                "the next stage passes none of the target's power; choose a target within that stage's column space"
            )
        # No board can reach what the next stage does not pass.
        floor = energy(readout @ wanted - target) / energy(target)
        if tuning.mixing == "full":
            # Orthonormal in delivered power, so that the board reflects nothing.
            wanted = orthonormal_span(wanted)
            powers, axes = np.linalg.eigh(wanted.conj().T @ (loading + loading.conj().T) @ wanted)
            wanted = wanted @ (axes / np.sqrt(powers)) @ axes.conj().T
        else:
            norms = np.linalg.norm(wanted, axis=0)
            wanted = wanted / np.where(norms > 0, norms, 1)
        voltages = np.zeros((outputs, inputs), complex)
        voltages[:, : wanted.shape[1]] = wanted
        results = []
        for susceptance in lossless_candidates(self.topology, voltages, loading):
            results.append(self.assess(CellValues.from_admittance(1j * Y0 * susceptance, inputs), target, tuning))
            if results[-1].error_db < decibels(1e-21 + 1.001 * floor):
                break
        # Each candidate takes a real SVD of (N, 2L), eight products of N by N by 2L, and the solve that checks it.
        ports = self.topology.ports
        each = svd_operations(ports, 2 * inputs) // 4 + 32 * ports**2 * inputs + results[0].operations
        solving = svd_operations(*readout.shape) // (1 if np.iscomplexobj(readout) else 4)
        operations = len(results) * each + solving + svd_operations(*wanted.shape) + 24 * readout.size * inputs
        return attrs.evolve(min(results, key=lambda result: result.error_db), operations=operations)

    def off_carrier(self, configuration: CellValues, frequency_hz: float) -> Array:
        """Each cell is a capacitor or an inductor."""
        cells = equivalent_branches(configuration.matrix(), self.frequency_hz)[0].admittance(frequency_hz)
        return s_from_y(y_from_cells(cells))

    def cell_table(self, configuration: CellValues) -> dict[str, Array]:
        return cell_columns(self.topology.pairs, configuration.matrix()[*self.topology.pairs.T])

    def elements(self, configuration: CellValues) -> Iterable[str]:
        return equivalent_parts(configuration.matrix(), self.frequency_hz)
