"""The switched crossbar: a MiLAC of SP4T switches, which the host sets by rounding and knows by a small model."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, svd_operations
from milac_hw._errors import InputError
from milac_hw._parts import argument
from milac_hw.boards._encodings import Codes, Encoding
from milac_hw.boards._kind import BoardKind, Packed
from milac_hw.boards._netlist import Connectors, NetlistModel
from milac_hw.boards._rounding import Rounding, RoundingSetter
from milac_hw.boards._specimen import Flaws, Specimen
from milac_hw.boards._stage import NetlistBoard, Sized
from milac_hw.boards._switched_circuit import Values, crossbar_netlist
from milac_hw.boards._switched_form import PHASES, Form, fit_form, form_at, in_step
from milac_hw.circuits._network import Load, terminate
from milac_hw.circuits._topology import Topology
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._goal import Goal
from milac_hw.tuning._quick import QuickSetter, fixed_beams, nearest_beams
from milac_hw.tuning._synthesis import Synthesis, Tuning

if TYPE_CHECKING:
    import skrf

_MOST_SWITCHES = 32_768
# As designed, the small model is fitted to the circuit on so many rows of S, at steps of this share of the carrier.
_FITTED_ROWS, _STEP, _MOST_STEPS = 192, 0.0125, 8
# For 16, 64 and 256 antennas: the inverters' susceptance, and the conductance that an antenna's trace is matched to.
_SIZES, _COUPLINGS, _CONDUCTANCES = (4, 6, 8), (0.6, 0.55, 0.45), (1.0, 1.5, 1.4)


@functools.lru_cache(maxsize=4)
def _circuit(values: Values) -> NetlistBoard:
    return NetlistBoard(crossbar_netlist(values), label="switched")


def _weights(values: Values, codes: Array) -> Array:
    """X, (…, M, L), scaled so that ZᵀZ is about the identity."""
    phases = PHASES[codes].reshape(*codes.shape[:-1], values.outputs, values.inputs, -1)
    return np.asarray(phases @ Rounding(values.outputs, values.weights).weights)


@functools.lru_cache(maxsize=64)
def _as_designed(values: Values, step: int) -> Form:
    model, count = _circuit(values).model, max(_FITTED_ROWS // values.outputs, 2)
    states = np.random.default_rng(0).integers(4, size=(count, len(model.topology.pairs)))
    measured = np.array([model.off_carrier(own, values.frequency_hz * (1 + step * _STEP)) for own in states])
    return fit_form(
        _weights(values, states), measured, _as_designed(values, step - np.sign(step)).loading if step else 1.2
    )


@attrs.frozen(eq=False, slots=False)
class CrossbarModel(BoardKind):
    """The `forms` hold at some `frequencies_hz`. `held` has the code at which a switch is stuck, or −1."""

    values: Values
    frequencies_hz: Array
    forms: Sequence[Form]
    held: Array
    is_measured: bool = False

    @property
    def encoding(self) -> Encoding:
        return Codes(self.topology, max_code=3)

    @functools.cached_property
    def form(self) -> Form:
        return self.forms[len(self.forms) // 2]

    @functools.cached_property
    def rounding(self) -> Rounding:
        return Rounding(self.values.outputs, self.values.weights)

    @property
    def transfer_error(self) -> float:  # type: ignore[override]
        return self.form.error

    def weights(self, configuration: Array) -> Array:
        return _weights(self.values, np.where(self.held < 0, configuration, self.held))

    def _form_at(self, offset_hz: float) -> Form:
        """Past the band that it knows, that of the edge."""
        frequencies_hz, forms = self.frequencies_hz, self.forms
        if offset_hz and not self.is_measured:
            most = min(math.ceil(abs(offset_hz) / self.frequency_hz / _STEP), _MOST_STEPS)
            steps = np.arange(-most, most + 1)
            frequencies_hz = self.frequency_hz * (1 + _STEP * steps)
            forms = in_step([_as_designed(self.values, own) for own in steps.tolist()])
        return (
            form_at(frequencies_hz, forms, self.frequency_hz + offset_hz) if offset_hz and len(forms) > 1 else self.form
        )

    def scattering(self, configuration: Array) -> Array:
        return self.scattering_at(configuration, 0.0)

    def scattering_at(self, configuration: Array, offset_hz: float) -> Array:
        return self._form_at(offset_hz).scattering(self.weights(configuration))

    def off_carrier(self, configuration: Array, frequency_hz: float) -> Array | None:
        """The small model is too rough to tell a bandwidth, so it answers only where it was measured."""
        is_known = self.is_measured and self.frequencies_hz[0] - 0.5 <= frequency_hz <= self.frequencies_hz[-1] + 0.5
        return self.scattering_at(configuration, frequency_hz - self.frequency_hz) if is_known else None

    def loaded(self, configuration: Array, load: Load) -> Load:
        return self.loaded_at(configuration, load, 0.0)

    def loaded_at(self, configuration: Array, load: Load, offset_hz: float) -> Load:
        if (load := load.at(offset_hz)).reflection is not None:
            return Load(*terminate(self.scattering_at(configuration, offset_hz), self.topology.inputs, load))
        reflection, through = self._form_at(offset_hz).matched(self.weights(configuration))
        return Load(reflection, load.forward(through))

    @property
    def solve_operations(self) -> int:
        return 16 * self.topology.inputs**2 * (self.topology.outputs + 6 * self.topology.inputs)

    def _rounded(self, target: Array, load: Load) -> tuple[Array, int]:
        """The board sends its weights through each port's line, so those lines are taken out of the target."""
        inputs, outputs = self.topology.inputs, self.topology.outputs
        wanted = np.linalg.qr((self.form.gains[inputs:, None] * load.undo(target).conj())[:, :inputs])[0]
        codes = self.rounding.codes(self.rounding.signs(self.rounding.filled(wanted, inputs)))
        return codes, svd_operations(outputs, inputs) // 2 + self.rounding.operations(inputs)

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        codes, operations = self._rounded(target, tuning.load)
        result = self.assess(codes, target, tuning)
        return attrs.evolve(result, operations=result.operations + operations)

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        """Four phases never meet a span, which is no cause for advice."""
        return lambda aim: attrs.evolve(self.tune(aim.target, tuning), advice=None)

    def _quick_setter(self, goal: Goal) -> Callable[[Subspace], QuickSetter]:
        return functools.partial(RoundingSetter, self.rounding, self.form, self.held)

    def training_targets(self, basis: Array) -> Array:
        """One switch at a crossing gives all antennas the same amplitude, and so do fixed beams."""
        return basis if len(self.values.weights) > 1 else nearest_beams(fixed_beams(len(basis)), basis)

    def remedies(self, result: Synthesis) -> list[str]:
        return ["more switches at each crossing, or more inputs than streams"]

    @functools.cached_property
    def circuit(self) -> NetlistModel:
        """The whole circuit as designed, with the lines and the stuck switches that a calibration has found."""
        circuit = cast(NetlistModel, _circuit(self.values).model)
        if not self.is_measured:
            return circuit
        drawn = attrs.evolve(self, is_measured=False, forms=[_as_designed(self.values, 0)])
        lines = np.array(
            [
                own.gains / drawn._form_at(hz - self.frequency_hz).gains
                for hz, own in zip(self.frequencies_hz, self.forms, strict=True)
            ]
        )
        turns = np.unwrap(np.angle(lines * np.sign((lines @ lines[0].conj()).real)[:, None]), axis=0)
        delays_s = (turns[0] - turns[-1]) / (2 * np.pi * (np.ptp(self.frequencies_hz) or 1))
        gains = lines[len(lines) // 2]
        # Only the products of an input's and an output's gain were fitted closely, and no line has gain.
        inputs, outputs = np.split(np.abs(gains), [self.topology.inputs])
        gains = gains / np.abs(gains) * min(np.sqrt(inputs.mean() * outputs.mean()), 1)
        return attrs.evolve(circuit, connectors=Connectors(gains, delays_s, 0 * gains), held=self.held)

    def in_detail(self) -> BoardKind:
        return self._solved

    @functools.cached_property
    def _solved(self) -> BoardKind:
        return _Solved(**attrs.asdict(self, recurse=False))

    def distortion(self, configuration: Array) -> Callable[[Array], Array] | None:
        return self.circuit.distortion(configuration)

    def build(self, flaws: Flaws) -> Specimen:
        return self.circuit.build(flaws)

    def elements(self, configuration: Array) -> Iterable[str]:
        return super().elements(configuration) if self.is_measured else self.circuit.elements(configuration)

    def cell_table(self, configuration: Array) -> dict[str, Array]:
        antenna, chain, place = np.indices((self.values.outputs, self.values.inputs, len(self.values.weights))).reshape(
            3, -1
        )
        named = {"switch": np.arange(len(antenna)) + 1, "antenna": antenna + 1, "chain": chain + 1}
        return named | {
            "weight": np.array(self.values.weights)[place],
            "code": configuration,
            "phase_deg": 90 * configuration,
        }

    def with_drawing(self, drawn: BoardKind) -> Self:
        if not isinstance(drawn, CrossbarModel) or drawn.values != self.values:
            raise InputError("the calibration is of a crossbar with other parts; use its own setup, or calibrate again")
        return self

    def pack(self) -> Packed:
        description, arrays = super().pack()
        arrays |= {name: np.array(own) for name, own in zip(Form._fields, zip(*self.forms, strict=True), strict=True)}
        description |= {"kind": "switched", "values": attrs.asdict(self.values), "measured": self.is_measured}
        return description, arrays | {"frequencies_hz": self.frequencies_hz, "held": self.held}

    @classmethod
    def unpack(
        cls, common: tuple[Topology, str, float], description: Mapping[str, Any], arrays: Mapping[str, Array]
    ) -> Self:
        values = Values(**description["values"] | {"weights": tuple(description["values"]["weights"])})
        forms = [Form(*own) for own in zip(*(arrays[name] for name in Form._fields), strict=True)]
        return cls(*common, values, arrays["frequencies_hz"], forms, arrays["held"], description["measured"])


@attrs.frozen(eq=False, slots=False)
class _Solved(CrossbarModel):
    """Set by rounding, but judged by the whole circuit."""

    def scattering_at(self, configuration: Array, offset_hz: float) -> Array:
        return self.circuit.scattering_at(configuration, offset_hz)

    def loaded_at(self, configuration: Array, load: Load, offset_hz: float) -> Load:
        return self.circuit.loaded_at(configuration, load, offset_hz)

    def off_carrier(self, configuration: Array, frequency_hz: float) -> Array | None:
        return self.circuit.off_carrier(configuration, frequency_hz)

    def to_network(self, configuration: Any, frequencies_hz: Sequence[float] | Array | None = None) -> "skrf.Network":
        return self.circuit.to_network(configuration, frequencies_hz)


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class SwitchedCrossbar(Sized):
    """A MiLAC in which SP4T switches join each antenna to one of four phases of each RF chain.

    The twin solves its whole `circuit`. The controller knows only a small model, and sets it by rounding.

    Example:
        >>> board = SwitchedCrossbar(inputs=2, outputs=8, frequency_hz=9e8)
        >>> board.to_network(board.encoding.safe()).s.shape
        (1, 10, 10)
    """

    switches: int | None = argument(
        None,
        "The switches at each crossing, of weights 1 and ½. If unset, it is 2 up to 64 antennas, and else 1.",
        low=1,
        high=2,
    )
    inductor_q: float = argument(60.0, "The Q of its inductors.", positive=True)
    capacitor_q: float = argument(200.0, "The Q of its shunt capacitors.", positive=True)
    on_ohm: float = argument(1.0, "The resistance of a switch's closed throw.", positive=True, high=100)
    off_f: float = argument(270e-15, "The capacitance across each throw.", low=0, high=1e-10)
    pin_f: float = argument(150e-15, "The capacitance from each pin of a switch to ground.", low=0, high=1e-10)
    pin_ohm: float = argument(2e4, "The resistance from each pin of a switch to ground.", positive=True)
    iip3_dbm: float = argument(58.0, "A switch's third-order intercept point in a 50 Ω line.", low=0, high=200)
    model_accuracy_db: float = argument(
        12.0,
        "The lowest accuracy that calibration and the conformance tests accept of its small model.",
        low=0,
        high=200,
    )

    @property
    def _weights(self) -> tuple[float, ...]:
        return (1.0, 0.5)[: self.switches or (2 if self.outputs <= 64 else 1)]

    def _faults(self) -> Iterator[str]:
        if self.outputs < 2 * self.inputs:
            yield f"a switched crossbar needs two antennas for each of its {self.inputs} inputs, and has {self.outputs}"
        if (count := self.inputs * self.outputs * len(self._weights)) > _MOST_SWITCHES:
            yield f"it would have {count} switches, over the limit of {_MOST_SWITCHES}"

    @property
    def circuit(self) -> NetlistBoard:
        """Every tap, line, switch and matching part, as a board of its own."""
        return _circuit(cast(CrossbarModel, self.model).values)

    def _draw(self, frequency_hz: float) -> BoardKind:
        parts = self.inductor_q, self.capacitor_q, self.on_ohm, self.off_f, self.pin_f, self.pin_ohm, self.iip3_dbm
        sized = (float(np.interp(math.log2(self.outputs), _SIZES, own)) for own in (_COUPLINGS, _CONDUCTANCES))
        values = Values(*self.size, frequency_hz, self._weights, *parts, *sized)
        count = self.inputs * self.outputs * len(self._weights)
        known = np.array([frequency_hz]), [_as_designed(values, 0)], np.full(count, -1)
        return CrossbarModel(Topology.numbered(*self.size, count), "switched", frequency_hz, values, *known)

    def scattering(self, configuration: Any) -> Array:
        """S of the whole circuit at the carrier, (N, N), with the inputs first, for a `configuration`."""
        return self.circuit.scattering(configuration)

    def to_network(self, configuration: Any, frequencies_hz: Sequence[float] | Array | None = None) -> "skrf.Network":
        """The whole circuit in a `configuration`, with its inputs first: at the carrier, or at `frequencies_hz`."""
        return self.circuit.to_network(configuration, frequencies_hz)
