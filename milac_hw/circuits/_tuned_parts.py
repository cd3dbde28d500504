"""Cells of a tuned capacitor beside an inductor: a varactor, or a digitally tuned chip."""

import copy
import functools
import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._limits import MAX_BITS
from milac_hw._parts import Part, argument
from milac_hw.circuits._cells import Branch, CellLaw, FixedParts, Packaged

USUAL_CARRIER_HZ = 1e9


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class Surroundings(Part):
    """The fixed parts around a cell's tuned part."""

    inductor_h: float = argument(13.3e-9, "The inductor in parallel with the tuned part. 0 leaves it out.", low=0)
    inductor_q: float = argument(60.0, "The Q of the cell's inductor at the carrier.", positive=True)
    inductor_srf_hz: float | None = argument(None, "The self-resonant frequency of the cell's inductor.", positive=True)
    blocking_f: float | None = argument(
        None,
        "The capacitor in series with the tuned part. It keeps the inductor from shorting the bias.",
        positive=True,
    )
    bias_ohm: float | None = argument(
        None, "The resistor that feeds the bias. The model puts it in parallel with the cell.", positive=True
    )
    frequency_hz: float | None = argument(
        None, "The frequency at which each Q holds. If unset, it is the board's carrier, or else 1 GHz.", positive=True
    )

    def _faults(self) -> Iterator[str]:
        if self.inductor_srf_hz and not self.inductor_h:
            yield "inductor_srf_hz needs an inductor, in inductor_h"
        if self.inductor_srf_hz and self.inductor_srf_hz <= (self.frequency_hz or 0):
            yield "inductor_srf_hz must be above the carrier, since the inductor is a capacitor beyond it"
        if 0 < math.tau * (self.frequency_hz or 0) * self.inductor_h < 1e-3:
            yield f"at {self.frequency_hz:g} Hz the inductor is a short circuit; give hertz and henries, as in 2.4e9"

    @functools.cached_property
    def fixed(self) -> FixedParts:
        """The inductor, the blocking capacitor and the bias resistor, as a circuit."""
        resistance = 2 * math.pi * (self.frequency_hz or USUAL_CARRIER_HZ) * self.inductor_h / self.inductor_q
        inductor = [Branch(resistance, self.inductor_h) if self.inductor_h else Branch(math.inf)]
        if self.inductor_srf_hz is not None:
            inductor.append(Branch(0.0, 0.0, (2 * math.pi * self.inductor_srf_hz) ** 2 * self.inductor_h))
        return FixedParts(tuple(inductor), 0.0 if self.blocking_f is None else 1 / self.blocking_f, self.bias_ohm)

    @property
    def inductor(self) -> Branch:
        """The inductor's winding, without the capacitance that makes it resonate."""
        return self.fixed.inductor[0]


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class _TunedPart(Surroundings, CellLaw):
    max_code: int = attrs.field(init=False, default=0)
    biased: bool = attrs.field(init=False, default=True)
    bits: int = argument(12, "The number of bits in a code.", low=1, high=MAX_BITS)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        object.__setattr__(self, "max_code", (1 << self.bits) - 1)
        object.__setattr__(self, "biased", not self.takes_serial_codes)

    def on_board(self, frequency_hz: float) -> CellLaw:
        return self if self.frequency_hz else self.replace(frequency_hz=frequency_hz)


@attrs.frozen(eq=False, slots=False, kw_only=True, getstate_setstate=True, repr=False)
class Varactor(_TunedPart):
    """A diode beside an inductor. The defaults describe an SMV1405, and resonate at 1 GHz.

    The junction, CJO/(1 + V/VJ)^M, is in series with RS. CP lies across those two, and LS is in series with all, as
    in the maker's SPICE circuit. The codes are spread evenly over `bias_v`.

    Example:
        >>> Varactor(bits=8).volts(np.array([0, 255]))
        array([ 0., 10.])
    """

    bias_v: tuple[float, float] = argument(
        (0.0, 10.0), "The reverse bias at the lowest and at the highest code.", low=0
    )
    cjo_f: float = argument(2.37e-12, "The varactor's junction capacitance at 0 V (CJO in SPICE).", positive=True)
    vj_v: float = argument(0.77, "The varactor's junction potential (VJ in SPICE).", positive=True)
    grading: float = argument(0.5, "The varactor's grading coefficient (M in SPICE).", positive=True)
    cp_f: float = argument(0.29e-12, "The varactor's package capacitance.", low=0)
    rs_ohm: float = argument(0.8, "The varactor's series resistance.", low=0)
    ls_h: float = argument(0.7e-9, "The varactor's series inductance.", low=0)

    def _faults(self) -> Iterator[str]:
        yield from super()._faults()
        if self.bias_v[0] >= self.bias_v[1]:
            yield "bias_v must rise from its first value to its second"

    def volts(self, codes: Array) -> Array:
        """The reverse bias at `codes`, in volts."""
        low, high = self.bias_v
        return np.asarray(low + (high - low) * codes / self.max_code)

    def junction_f(self, reverse_v: Array) -> Array:
        """The junction's capacitance at `reverse_v`. As in SPICE, it is linear past half of VJ in forward bias."""
        depletion = 1 + reverse_v / self.vj_v
        knee = np.maximum(depletion, 0.5)
        return np.asarray(self.cjo_f / knee**self.grading * (1 + 2 * self.grading * (knee - depletion)))

    def capacitance_f(self, reverse_v: Array) -> Array:
        """The capacitance of the junction and the package together, at the bias `reverse_v`."""
        return self.junction_f(reverse_v) + self.cp_f

    def curvature(self, codes: Array) -> tuple[Array, Array]:
        """That of the diode and its blocking capacitor together, at `codes`."""
        reverse_v = self.volts(codes)
        volts = self.vj_v * (depletion := 1 + reverse_v / self.vj_v)
        slope = -self.grading * self.cjo_f / depletion**self.grading / volts
        second, third = slope / 2, -slope * (self.grading + 1) / volts / 6
        # The diode gets this share of the voltage across the two.
        share = 1 / (1 + self.capacitance_f(reverse_v) * self.fixed.blocking_per_f)
        return second * share**3, (third - 2 * second**2 * share * self.fixed.blocking_per_f) * share**4

    def scattered(self, rng: np.random.Generator, spread: float, cells: int) -> CellLaw:
        vj, grading = np.exp(spread * rng.standard_normal((2, cells)) * [[1], [0.3]])
        # The copy has a value for each cell, which is no argument that a user could give.
        vars(law := copy.copy(self)).update(vj_v=self.vj_v * vj, grading=self.grading * grading)
        return law

    def parts(self, codes: Array, frequency_hz: float) -> Sequence[Branch | Packaged]:
        return [in_package(self, Branch(self.rs_ohm, 0.0, 1 / self.junction_f(self.volts(codes)))), *self.fixed.beside]

    def branches(self, codes: Array) -> list[Branch]:
        """Series branches at `codes` that are exact at the carrier. `parts` holds at every frequency."""
        carrier_hz = self.frequency_hz or USUAL_CARRIER_HZ
        return [cast(Packaged, self.parts(codes, carrier_hz)[0]).as_branch(carrier_hz), *self.fixed.beside]


def in_package(law: Varactor, die: Branch) -> Packaged:
    """With the blocking capacitor in its lead."""
    return Packaged(die, law.cp_f, Branch(0.0, law.ls_h, law.fixed.blocking_per_f))


def with_package_behind_rs(law: Varactor, codes: Array, frequency_hz: float) -> Array:
    """The admittance that releases up to 464f4f2 gave the cell. Their stored tuners know a board by it."""
    diode = Branch(law.rs_ohm, law.ls_h, 1 / law.capacitance_f(law.volts(codes)))
    return law.fixed.whole_cell(diode.admittance(frequency_hz), frequency_hz)


@attrs.frozen(eq=False, slots=False, kw_only=True, getstate_setstate=True, repr=False)
class SwitchedCapacitor(_TunedPart):
    """A digitally tuned capacitor of equal steps, beside an inductor. The defaults describe a PE64907.

    Example:
        >>> TunableBoard(inputs=2, outputs=4, cell=SwitchedCapacitor()).encoding.max_code
        31
    """

    takes_serial_codes: ClassVar[bool] = True

    bits: int = argument(5, "The number of bits in a code.", low=1, high=MAX_BITS)
    capacitance_f: tuple[float, float] = argument(
        (0.85e-12, 2.4e-12), "The range of a digitally tuned capacitor.", positive=True
    )
    capacitor_q: float = argument(40.0, "The Q of a digitally tuned capacitor at the carrier.", positive=True)

    def _faults(self) -> Iterator[str]:
        yield from super()._faults()
        if self.capacitance_f[0] >= self.capacitance_f[1]:
            yield "capacitance_f must rise"

    def branches(self, codes: Array) -> list[Branch]:
        low, high = self.capacitance_f
        elastance = 1 / (low + (high - low) * codes / self.max_code)
        loss = elastance / (2 * math.pi * (self.frequency_hz or USUAL_CARRIER_HZ) * self.capacitor_q)
        return self.fixed.around(Branch(loss, 0.0, elastance))
