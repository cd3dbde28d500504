"""Solving a board from its cell values, by blocks.

The outputs are eliminated first, and then the inputs. Each step is a division where its block
of the admittance matrix is diagonal, and a coupling term is skipped where its block is zero.
"""

import attrs
import numpy as np

from milac_hw._arrays import Array, lapack
from milac_hw.circuits._network import Y0, Load, s_from_y, terminate, y_from_s
from milac_hw.circuits._values import CellValues


@attrs.frozen(eq=False)
class Solved:
    """A terminated board. `reflection` is a vector where it is diagonal."""

    reflection: Array
    through: Array


def _solve(diagonal: Array, rest: Array | None, right: Array) -> Array:
    """(diag(diagonal) + rest)⁻¹·right."""
    if rest is not None:
        matrix = np.array(rest, complex, order="F")
        matrix.ravel("K")[:: len(matrix) + 1] += diagonal
        *_, solution, singular = lapack().zgesv(matrix, right, overwrite_a=True)
        if singular:
            raise np.linalg.LinAlgError
        return np.asarray(solution)
    if not diagonal.all():
        raise np.linalg.LinAlgError
    return np.asarray(right * (1 / diagonal)[:, None])


def _add(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first + second


def _by_blocks(cells: CellValues, reflection: Array | None, reverse: bool) -> Solved:
    inputs = cells.inputs
    diagonal = 1 + (cells.shunt + cells.link_sums()) / Y0
    blocks = (cells.among_inputs, cells.backward, cells.forward, cells.among_outputs)
    p11, p12, p21, p22 = (None if b is None else (b.T if reverse else b) * (-1 / Y0) for b in blocks)
    if reverse:
        p12, p21 = p21, p12
    if p21 is None:
        p21 = np.zeros((cells.outputs, inputs), complex)
    to_waves: Array | None = None
    if reflection is not None and reflection.ndim == 1:
        to_waves = 1 / (1 + reflection)
        diagonal[inputs:] += 2 * to_waves - 2
    elif reflection is not None:
        excess = y_from_s(reflection) / Y0 - np.eye(cells.outputs)
        p22, to_waves = _add(p22, excess), np.eye(cells.outputs) + excess / 2
    voltage_gain = -_solve(diagonal[inputs:], p22, p21)
    rest = _add(p11, None if p12 is None else p12 @ voltage_gain)
    if rest is None:
        input_voltages = _solve(diagonal[:inputs], None, np.full((inputs, 1), 2.0))[:, 0]
        own, voltages = input_voltages - 1, voltage_gain * input_voltages
    else:
        input_voltages = _solve(diagonal[:inputs], rest, 2 * np.eye(inputs))
        own, voltages = input_voltages - np.eye(inputs), voltage_gain @ input_voltages
    if to_waves is not None:
        voltages = to_waves[:, None] * voltages if to_waves.ndim == 1 else to_waves @ voltages
    return Solved(own, voltages)


def as_matrix(reflection: Array | None) -> Array | None:
    return np.diag(reflection) if reflection is not None and reflection.ndim == 1 else reflection


def solve_cells(cells: CellValues, reflection: Array | None = None, *, reverse: bool = False) -> Solved:
    """Input reflection, and the waves that enter a load of the given reflection.

    With `reverse` the transposed network is solved, whose `through`ᵀ is the uplink's.
    """
    try:
        return _by_blocks(cells, reflection, reverse)
    except np.linalg.LinAlgError:
        # The outputs' block alone can be singular in an active network that has a solution.
        return solve_scattering(s_from_y(cells.admittance()), cells.inputs, reflection, reverse=reverse)


def solve_scattering(s: Array, inputs: int, reflection: Array | None, *, reverse: bool = False) -> Solved:
    return Solved(*terminate(s.T if reverse else s, inputs, Load(as_matrix(reflection))))
