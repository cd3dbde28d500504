"""Cells that can be built: each is a few series RLC branches in parallel, set by a code."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import shown
from milac_hw._errors import InputError


@attrs.frozen(eq=False)
class Branch:
    """A resistor, an inductor and a capacitor in series. Each value is a number, or an array with one for each cell.

    Args:
        resistance_ohm: R, in Ω. Infinity is an open circuit.
        inductance_h: L, in H.
        elastance_per_f: 1/C, in 1/F. Zero means that there is no capacitor.
    """

    resistance_ohm: Array | float
    inductance_h: Array | float = 0.0
    elastance_per_f: Array | float = 0.0

    def impedance(self, frequency_hz: float) -> Array:
        """R + jωL + 1/(jωC) in Ω, with ω = 2π·`frequency_hz`."""
        omega = 2 * math.pi * frequency_hz
        reactance = omega * np.asarray(self.inductance_h) - np.asarray(self.elastance_per_f) / omega
        return np.asarray(self.resistance_ohm + 1j * reactance)

    def admittance(self, frequency_hz: float) -> Array:
        """The inverse of the impedance at `frequency_hz`, in siemens."""
        return np.asarray(1 / self.impedance(frequency_hz))


@attrs.frozen(eq=False)
class Packaged:
    """A part in a package: its `lead` in series with the `die`, across which lies the package's capacitance.

    Args:
        die, lead: Their series circuits.
        package_f: The capacitance across the die, in F.
    """

    die: Branch
    package_f: float
    lead: Branch

    def admittance(self, frequency_hz: float) -> Array:
        """That of the whole part at `frequency_hz`, in siemens."""
        inside = self.die.admittance(frequency_hz) + 2j * math.pi * frequency_hz * self.package_f
        return np.asarray(1 / (1 / inside + self.lead.impedance(frequency_hz)))

    def as_branch(self, frequency_hz: float) -> Branch:
        """A series circuit that is exact at `frequency_hz`."""
        omega, lead = 2 * math.pi * frequency_hz, self.lead
        inside = 1 / (self.die.admittance(frequency_hz) + 1j * omega * self.package_f)
        return Branch(lead.resistance_ohm + inside.real, lead.inductance_h, lead.elastance_per_f - omega * inside.imag)


def equivalent_branches(admittance_s: Array, frequency_hz: float) -> list[Branch]:
    """A capacitor or an inductor beside a resistor, with the given admittance at one frequency."""
    omega = 2 * math.pi * frequency_hz
    conductance, susceptance = admittance_s.real, admittance_s.imag
    reactance = 1 / np.where(susceptance == 0, 1, np.abs(susceptance))
    return [
        Branch(
            np.where(susceptance == 0, np.inf, 0),
            np.where(susceptance < 0, reactance / omega, 0),
            np.where(susceptance > 0, reactance * omega, 0),
        ),
        Branch(np.where(conductance == 0, np.inf, 1 / np.where(conductance == 0, 1, conductance))),
    ]


@attrs.frozen(eq=False)
class FixedParts:
    """What surrounds a cell's tuned part: a blocking capacitor in series with it, and branches beside those two."""

    inductor: tuple[Branch, ...]
    blocking_per_f: float = 0.0
    bias_ohm: float | None = None

    @property
    def beside(self) -> tuple[Branch, ...]:
        return self.inductor if self.bias_ohm is None else (*self.inductor, Branch(self.bias_ohm))

    def around(self, tuned: Branch) -> list[Branch]:
        return [attrs.evolve(tuned, elastance_per_f=tuned.elastance_per_f + self.blocking_per_f), *self.beside]

    def whole_cell(self, tuned_s: Array, frequency_hz: float) -> Array:
        """The cell's admittance, where its tuned part has the admittance `tuned_s`."""
        blocked = tuned_s / (1 + tuned_s * self.blocking_per_f / (2j * math.pi * frequency_hz))
        return np.asarray(blocked + sum(branch.admittance(frequency_hz) for branch in self.beside))


@attrs.frozen(eq=False)
class CellLaw(abc.ABC):
    """How a cell's circuit follows its code. A subclass writes `branches`.

    Codes may be fractional or a little out of range, as after a DAC's error.

    Args:
        max_code: The largest code. The smallest is 0.
        biased: Whether the cell takes its code as a bias voltage.
    """

    max_code: int
    biased: bool = attrs.field(default=True, kw_only=True)

    @abc.abstractmethod
    def branches(self, codes: Array) -> list[Branch]:
        """The parallel branches at `codes`, an array of any shape: the tuned branch, and then any beside it."""

    def parts(self, codes: Array, frequency_hz: float) -> Sequence[Branch | Packaged]:
        """The cell's true circuit at `codes` and `frequency_hz`, in the order of `branches`. By default it is those.

        Write it where series branches hold only at the carrier. The model, the twin and every export use it.
        """
        return self.branches(codes)

    def on_board(self, frequency_hz: float) -> "CellLaw":
        """The cell as it is on a board whose carrier is `frequency_hz`. By default that changes nothing."""
        return self

    # Whether each cell is a chip that is sent its code on a serial line, as a PE6490x is.
    takes_serial_codes: ClassVar[bool] = False

    def known_at(self, frequency_hz: float) -> bool:
        """Whether `parts` are the cell's true circuit at `frequency_hz`."""
        return True

    def curvature(self, codes: Array) -> tuple[Array, Array] | None:
        """The nonlinearity of the tuned branch's capacitor, whose charge is q = C·v + C₁·v² + C₂·v³.

        Args:
            codes: The cells' codes, of any shape.

        Returns:
            C₁ in F/V and C₂ in F/V², each in the shape of `codes`. None where they are unknown.
        """
        return None

    def scattered(self, rng: np.random.Generator, spread: float, cells: int) -> "CellLaw":
        """A cell model whose curve differs in shape from cell to cell, for the twin. By default it is this one.

        Args:
            rng: The source of the random draws.
            spread: The relative standard deviation of the curve's parameters.
            cells: The number of cells.
        """
        return self

    def admittance(self, codes: Array, frequency_hz: float) -> Array:
        """The sum of the parts' admittances at `frequency_hz`, in siemens and in the shape of `codes`."""
        return np.asarray(sum(part.admittance(frequency_hz) for part in self.parts(codes, frequency_hz)))


@shown
@attrs.frozen(eq=False)
class TableCell(CellLaw):
    """Admittance listed against code at one frequency, and interpolated without overshoot.

    `milac_hw.files.read_cell` makes one from a file.

    Args:
        max_code, biased: As for `CellLaw`.
        codes: The listed codes in ascending order, from 0 to `max_code`. They need not be whole.
        admittance_s: The whole cell's complex admittance at each of them, in siemens.
        frequency_hz: The frequency at which they hold.
    """

    codes: Array = attrs.field(converter=np.asarray)
    admittance_s: Array = attrs.field(converter=np.asarray)
    frequency_hz: float

    def __attrs_post_init__(self) -> None:
        codes, values = self.codes, self.admittance_s
        if codes.ndim != 1 or codes.shape != values.shape or len(codes) < 2 or not (np.diff(codes) > 0).all():
            raise InputError("TableCell: codes must be two or more rising numbers, each with a value in admittance_s")
        if not np.isfinite(values).all() or (values.real < 0).any():
            raise InputError("TableCell: admittance_s must be finite, and have no negative conductance")

    def on_board(self, frequency_hz: float) -> CellLaw:
        if not math.isclose(frequency_hz, self.frequency_hz):
            raise InputError(f"the cell's table is for {self.frequency_hz:g} Hz, not for {frequency_hz:g} Hz")
        return self

    def known_at(self, frequency_hz: float) -> bool:
        return frequency_hz == self.frequency_hz

    def branches(self, codes: Array) -> list[Branch]:
        return between_codes(self.codes, self.admittance_s, codes, self.frequency_hz)


def between_codes(listed: Array, admittance_s: Array, codes: Array, frequency_hz: float) -> list[Branch]:
    from scipy.interpolate import PchipInterpolator

    values = PchipInterpolator(listed, np.stack([admittance_s.real, admittance_s.imag], axis=-1))(codes)
    # Extrapolating past the table's ends must not turn a lossy cell into an amplifier.
    return equivalent_branches(np.maximum(values[..., 0], 0) + 1j * values[..., 1], frequency_hz)
