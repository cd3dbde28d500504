"""Cells that can be built: each is a few series RLC branches in parallel, set by a code."""

import abc
import math
from typing import ClassVar

import attrs
import numpy as np

from milac_hw._arrays import Array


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

    def admittance(self, frequency_hz: float) -> Array:
        """1/(R + jωL + 1/(jωC)) in siemens, with ω = 2π·`frequency_hz`."""
        omega = 2 * math.pi * frequency_hz
        reactance = omega * np.asarray(self.inductance_h) - np.asarray(self.elastance_per_f) / omega
        return np.asarray(1 / (self.resistance_ohm + 1j * reactance))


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

    # Whether each cell is a chip that is sent its code on a serial line, as a PE6490x is.
    takes_serial_codes: ClassVar[bool] = False

    def known_at(self, frequency_hz: float) -> bool:
        """Whether `branches` are the cell's true circuit at `frequency_hz`."""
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
        """The sum of the branches' admittances at `frequency_hz`, in siemens and in the shape of `codes`."""
        return np.asarray(sum(branch.admittance(frequency_hz) for branch in self.branches(codes)))


@attrs.frozen(eq=False)
class Varactor(CellLaw):
    """C(V) = CJO/(1 + V/VJ)^M + CP in series with RS and LS, among its `fixed` parts."""

    bias_v: tuple[float, float]
    cjo_f: float
    vj_v: Array | float
    grading: Array | float
    cp_f: float
    rs_ohm: float
    ls_h: float
    fixed: FixedParts

    @property
    def inductor(self) -> Branch:
        """The inductor's winding, without the capacitance that makes it resonate."""
        return self.fixed.inductor[0]

    def volts(self, codes: Array) -> Array:
        low, high = self.bias_v
        return np.asarray(low + (high - low) * codes / self.max_code)

    def capacitance_f(self, reverse_v: Array) -> Array:
        """SPICE continues the law linearly past half of VJ in forward bias, where it would diverge."""
        depletion = 1 + reverse_v / self.vj_v
        knee = np.maximum(depletion, 0.5)
        return np.asarray(self.cjo_f / knee**self.grading * (1 + 2 * self.grading * (knee - depletion)) + self.cp_f)

    def curvature(self, codes: Array) -> tuple[Array, Array]:
        """Of the diode and its blocking capacitor together."""
        reverse_v = self.volts(codes)
        volts = self.vj_v * (depletion := 1 + reverse_v / self.vj_v)
        slope = -self.grading * self.cjo_f / depletion**self.grading / volts
        second, third = slope / 2, -slope * (self.grading + 1) / volts / 6
        # The diode gets this share of the voltage across the two.
        share = 1 / (1 + self.capacitance_f(reverse_v) * self.fixed.blocking_per_f)
        return second * share**3, (third - 2 * second**2 * share * self.fixed.blocking_per_f) * share**4

    def scattered(self, rng: np.random.Generator, spread: float, cells: int) -> CellLaw:
        vj, grading = np.exp(spread * rng.standard_normal((2, cells)) * [[1], [0.3]])
        return attrs.evolve(self, vj_v=self.vj_v * vj, grading=self.grading * grading)

    def branches(self, codes: Array) -> list[Branch]:
        return self.fixed.around(Branch(self.rs_ohm, self.ls_h, 1 / self.capacitance_f(self.volts(codes))))


@attrs.frozen(eq=False)
class SwitchedCapacitor(CellLaw):
    """A digitally tuned capacitor of equal steps and a given Q, among its `fixed` parts."""

    takes_serial_codes: ClassVar[bool] = True

    capacitance_f: tuple[float, float]
    quality: float
    frequency_hz: float
    fixed: FixedParts

    @property
    def inductor(self) -> Branch:
        """The inductor's winding, without the capacitance that makes it resonate."""
        return self.fixed.inductor[0]

    def branches(self, codes: Array) -> list[Branch]:
        low, high = self.capacitance_f
        elastance = 1 / (low + (high - low) * codes / self.max_code)
        loss = elastance / (2 * math.pi * self.frequency_hz * self.quality)
        return self.fixed.around(Branch(loss, 0.0, elastance))


@attrs.frozen(eq=False)
class TableCell(CellLaw):
    """Admittance listed against code at one frequency, and interpolated without overshoot."""

    codes: Array
    admittance_s: Array
    frequency_hz: float

    def known_at(self, frequency_hz: float) -> bool:
        return frequency_hz == self.frequency_hz

    def branches(self, codes: Array) -> list[Branch]:
        from scipy.interpolate import PchipInterpolator

        parts = np.stack([self.admittance_s.real, self.admittance_s.imag], axis=-1)
        values = PchipInterpolator(self.codes, parts)(codes)
        # Extrapolating past the table's ends must not turn a lossy cell into an amplifier.
        return equivalent_branches(np.maximum(values[..., 0], 0) + 1j * values[..., 1], self.frequency_hz)
