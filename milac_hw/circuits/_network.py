"""Conversions between the descriptions of a network, and its cascade with another.

Matrices are (..., N, N), with inputs first. Admittances are in siemens, and scattering
matrices hold power waves at 50 Ω.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, hermitian, power, solve, transpose
from milac_hw._display import shown
from milac_hw._errors import InputError

Y0 = 1 / 50
# Rounding magnified this much leaves about three digits.
_SINGULAR = 1e13


def _identity(like: Array) -> Array:
    return np.eye(like.shape[-1])


def _inverse(matrix: Array, failure: str) -> Array:
    """The inverse of a matrix I + A, unless the rounding of that sum decides it."""
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        raise InputError(failure) from None
    # The norms bound the sensitivity below, and clear nearly every matrix at little cost.
    if 2 * energy(inverse) * (energy(matrix) + matrix.shape[-1]) > _SINGULAR**2:
        # How the determinant answers relative errors in the entries. Mere scale does not raise it.
        sensitivity = (np.abs(transpose(inverse)) * (np.abs(matrix) + _identity(matrix))).sum(axis=(-2, -1))
        # A passive network's P⁻¹ has no entry above 1, however large its cells are.
        if ((sensitivity > _SINGULAR) & (np.abs(inverse).max(axis=(-2, -1)) > 2)).any():
            raise InputError(failure)
    return inverse


def p_from_y(y: Array) -> Array:
    """P = Y/Y0 + I, the matrix whose inverse a MiLAC computes.

    Args:
        y: The admittance matrix Y, (..., N, N), in siemens.

    Returns:
        P, (..., N, N).
    """
    return y / Y0 + _identity(y)


def y_from_p(p: Array) -> Array:
    """Y = Y0·(P − I).

    Args:
        p: The matrix P, (..., N, N).

    Returns:
        The admittance matrix, (..., N, N), in siemens.
    """
    return np.asarray(Y0 * (p - _identity(p)))


def s_from_y(y: Array) -> Array:
    """S = 2·(Y/Y0 + I)⁻¹ − I. A network that would oscillate raises InputError.

    Args:
        y: The admittance matrix Y, (..., N, N), in siemens.

    Returns:
        The scattering matrix at 50 Ω, (..., N, N).
    """
    return np.asarray(2 * _inverse(p_from_y(y), "the network oscillates: Y/Y0 + I is singular") - _identity(y))


def y_from_s(s: Array) -> Array:
    """Y = Y0·(2·(S + I)⁻¹ − I). A network that holds a short circuit raises InputError.

    Args:
        s: The scattering matrix S at 50 Ω, (..., N, N).

    Returns:
        The admittance matrix, (..., N, N), in siemens.
    """
    short = "the network holds a short circuit, so it has no admittance matrix"
    return y_from_p(2 * _inverse(s + _identity(s), short))


def cells_from_y(y: Array) -> Array:
    """The cells that realise an admittance matrix: cell (i, k) is −Y[i, k], and cell (k, k) is Σᵢ Y[i, k].

    Args:
        y: The admittance matrix Y, (..., N, N), in siemens.

    Returns:
        The cells' admittances, (..., N, N), in siemens. The diagonal holds the shunts to ground.
    """
    cells = -y.astype(complex)
    ports = np.arange(y.shape[-1])
    cells[..., ports, ports] = y.sum(axis=-2)
    return cells


def y_from_cells(cells: Array) -> Array:
    """The admittance matrix of a network of cells. It is the inverse of `cells_from_y`, which is the same map.

    Args:
        cells: The cells' admittances, (..., N, N), in siemens, with the shunts on the diagonal.

    Returns:
        Y, (..., N, N), in siemens.
    """
    return cells_from_y(cells)


def transfer(y: Array, inputs: int) -> Array:
    """A MiLAC's transfer matrix: the block of (Y/Y0 + I)⁻¹ from its inputs to its outputs, which is S21/2.

    Args:
        y: The admittance matrix Y, (..., N, N), in siemens.
        inputs: How many of the first ports are inputs.

    Returns:
        The ratios of output voltages to source voltages, (..., N − inputs, inputs).
    """
    return s_from_y(y)[..., inputs:, :inputs] / 2


def split(matrix: Array, first: int) -> tuple[Array, Array, Array, Array]:
    """Blocks 11, 12, 21 and 22, where block 11 is `first` × `first`."""
    top, bottom = matrix[..., :first, :], matrix[..., first:, :]
    return top[..., :first], top[..., first:], bottom[..., :first], bottom[..., first:]


def cascade(s_a: Array, s_b: Array, shared: int) -> Array:
    """Join two networks, with every reflection between them: S21 = B21·(I − A22·B11)⁻¹·A21, and so on.

    Args:
        s_a: The scattering matrix of A, (..., Na, Na).
        s_b: The scattering matrix of B, (..., Nb, Nb).
        shared: How many of A's last ports are joined to B's first ports.

    Returns:
        S, (..., N, N) with N = Na + Nb − 2·shared. A's free ports come first, and then B's.
    """
    if not 0 < shared <= min(s_a.shape[-1], s_b.shape[-1]):
        raise InputError(f"cannot join {shared} ports of a {s_a.shape[-1]}-port and a {s_b.shape[-1]}-port")
    a11, a12, a21, a22 = split(s_a, s_a.shape[-1] - shared)
    b11, b12, b21, b22 = split(s_b, shared)
    bounce = _inverse(np.eye(shared) - a22 @ b11, "the cascade oscillates between its stages")
    from_a, from_b = bounce @ a21, bounce @ a22 @ b12
    top = np.concatenate([a11 + a12 @ b11 @ from_a, a12 @ (b12 + b11 @ from_b)], axis=-1)
    bottom = np.concatenate([b21 @ from_a, b22 + b21 @ from_b], axis=-1)
    return np.concatenate([top, bottom], axis=-2)


def is_passive(y: Array) -> Array:
    """Whether ‖S‖₂ ≤ 1, to rounding. That holds exactly where Y + Yᴴ has no negative eigenvalue.

    Args:
        y: The admittance matrix Y, (..., N, N), in siemens.

    Returns:
        Booleans of shape (...).
    """
    lowest = np.linalg.eigvalsh(y + hermitian(y))[..., 0]
    rounding = 1e-13 * np.maximum(np.abs(y).sum(axis=-2).max(axis=-1), Y0)
    return np.asarray(lowest >= -rounding)


def is_stable(y: Array) -> Array:
    """Whether every eigenvalue of P = Y/Y0 + I has a positive real part. A passive network is always stable.

    Args:
        y: The admittance matrix Y, (..., N, N), in siemens.

    Returns:
        Booleans of shape (...).
    """
    passive = is_passive(y)
    if passive.all():
        return passive
    return np.asarray(passive | (np.linalg.eigvals(p_from_y(y)).real.min(axis=-1) > 0))


@shown
@attrs.frozen(eq=False)
class Load:
    """What follows a board's n outputs: the antennas, or the next stage.

    Args:
        reflection: The matrix (n, n) that gives the waves which come back. None is a matched load.
        through: The matrix (M, n) that gives the waves which go on. None passes them on unchanged.
        elsewhere: What gives the load at an offset from the carrier, in Hz. None if it is the same everywhere.
    """

    reflection: Array | None = None
    through: Array | None = None
    elsewhere: Callable[[float], "Load"] | None = attrs.field(default=None, repr=False)

    def at(self, offset_hz: float) -> "Load":
        """The load at `offset_hz` from the carrier."""
        return self if self.elsewhere is None or not offset_hz else self.elsewhere(offset_hz)

    def forward(self, waves: Array) -> Array:
        """The waves that go on, (M, streams), when `waves` (n, streams) enter."""
        return waves if self.through is None else self.through @ waves

    @functools.cached_property
    def _undoing(self) -> Array | None:
        return None if self.through is None else np.linalg.pinv(self.through, rcond=1e-10)

    def undo(self, waves: Array) -> Array:
        """The waves that must enter, (n, streams), for `waves` (M, streams) to go on, in the least-squares sense."""
        return waves if self._undoing is None else self._undoing @ waves

    def admittance(self, ports: int) -> Array:
        """The load's admittance matrix divided by Y0, (ports, ports), where `ports` is n."""
        return np.eye(ports) if self.reflection is None else y_from_s(self.reflection) / Y0


def terminate(s: Array, inputs: int, load: Load) -> tuple[Array, Array]:
    """Input reflection and transmission to the antennas, of a network that ends in `load`."""
    s11, s12, s21, s22 = split(s, inputs)
    if load.reflection is None:
        return s11, load.forward(s21)
    leaving = solve(_identity(s22) - s22 @ load.reflection, s21)
    return s11 + s12 @ load.reflection @ leaving, load.forward(leaving)


def array_load(s: Array | None) -> Load:
    """A lossless array of scattering matrix `s`. It radiates the waves (I − SᴴS)^½·a, on which the channel acts."""
    if s is None:
        return Load()
    _, singular, right = np.linalg.svd(s)
    return Load(s, (hermitian(right) * np.sqrt(1 - singular**2)) @ right)


def behind_lines(s: Array, lines: Array | None) -> Array:
    return s if lines is None else s * np.outer(lines, lines)


def behind_connectors(s: Array, reflections: Array) -> Array:
    """Each port behind a lossless 2-port, which reflects `reflections` (N,) towards the outside."""
    through = np.sqrt(1 - power(reflections))
    inner = solve(np.eye(len(s)) + s * reflections.conj(), s)
    return np.asarray(np.diag(reflections) + through[:, None] * inner * through)


def delay_lines(degrees: Array, over_carrier: float = 1.0) -> Array:
    """The transmissions of matched lines that are so many `degrees` long at the carrier."""
    return np.asarray(np.exp(-1j * np.radians(degrees) * over_carrier))
