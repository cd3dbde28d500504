"""The paper's board, whose cells take any complex value and need not be reciprocal."""

import math
from collections.abc import Iterable
from typing import ClassVar

import attrs
import numpy as np

from milac_hw._arrays import Array, widened
from milac_hw.boards._encodings import Encoding, Values
from milac_hw.boards._ideal_stages import IdealSingle, Place, ideal_stage
from milac_hw.boards._kind import BoardKind, cell_columns
from milac_hw.boards._lumped import ValuedBoard
from milac_hw.circuits._blocks import as_matrix, solve_cells
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import CellValues, Configuration, one_way_cells
from milac_hw.files._netlist import controlled_sources
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._goal import Beamformer, Cascade, Goal
from milac_hw.tuning._synthesis import Synthesis, Tuning, achieved


@attrs.frozen(eq=False)
class IdealModel(ValuedBoard):
    exact: ClassVar[bool] = True
    reciprocal: ClassVar[bool] = False
    flat: ClassVar[bool] = True

    @property
    def encoding(self) -> Encoding:
        return Values(self.topology)

    @property
    def solve_operations(self) -> int:
        return self.topology.inputs * (20 * self.topology.inputs**2 + 8 * self.topology.outputs)

    def loaded(self, configuration: CellValues, load: Load) -> Load:
        """By blocks, since it may have thousands of ports."""
        if self.stray is not None or self.lines is not None:
            return super().loaded(configuration, load)
        solved = solve_cells(configuration, load.reflection)
        return Load(as_matrix(solved.reflection), load.forward(solved.through))

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        """Its outputs are matched, so what the load reflects never returns."""
        wanted, inputs = tuning.load.undo(target), self.topology.inputs
        norm = float(np.linalg.norm(wanted, 2)) or 1.0
        s21 = widened(wanted / norm, inputs)
        digital = norm * np.eye(inputs, target.shape[1], dtype=complex)
        result = achieved(one_way_cells(s21), tuning.load.forward(s21), digital, target, tuning.load)
        return attrs.evolve(result, operations=32 * target.size * target.shape[1])

    def listening(self, result: Synthesis, array: Load) -> Configuration:
        return one_way_cells(array.undo(result.realised), reverse=True)

    def beamformer(self, goal: Goal, subspace: Subspace, array: Load) -> Beamformer:
        if not goal.may_invert:
            return super().beamformer(goal, subspace, array)
        return IdealSingle(self.topology.inputs, goal, subspace, array)

    def cascade(self, stage_b: BoardKind, goal: Goal, subspace: Subspace, array: Load) -> Cascade:
        """B = U*·Γ⁻¹ with a matched input, over its norm in the passive form."""
        if not (goal.may_invert and stage_b.exact):
            return super().cascade(stage_b, goal, subspace, array)
        ports, inverse, smallest, largest = stage_b.topology.inputs, None, 1.0, 1.0
        if subspace.spectrum is not None:
            values, vectors = subspace.spectrum
            inverse, smallest, largest = (vectors / values) @ vectors.conj().T, values[0], values[-1]
            inverse = (inverse + inverse.conj().T) / 2
        b = subspace.columns.conj() if inverse is None else subspace.columns.conj() @ inverse
        if goal.paper_sign is not None:
            gain, cells = 1.0, one_way_cells(widened(b, ports), output_p=1.0)
        else:
            # Rounding in an ill-conditioned Γ⁻¹ must not lift ‖S‖₂ above 1.
            gain = math.sqrt(smallest) * (1 - 1e-14 * (largest / smallest - 1))
            if array.through is not None:
                b = array.undo(b)
                gain = 1 / float(np.linalg.norm(b, 2))
            cells = one_way_cells(widened(b * gain, ports))
        return Cascade(
            ideal_stage(Place(self.topology.inputs, ports, subspace, Load(), inverse, largest, gain), goal), cells
        )

    def cell_table(self, configuration: CellValues) -> dict[str, Array]:
        cells = configuration.matrix()
        return cell_columns(np.argwhere(np.ones(cells.shape)), cells.ravel())

    def elements(self, configuration: CellValues) -> Iterable[str]:
        return controlled_sources(self.admittance(configuration), self.frequency_hz)
