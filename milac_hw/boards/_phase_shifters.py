"""Hybrid beamforming: matched splitters, phase shifters and combiners, with no reflections."""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, widened
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Codes, Encoding
from milac_hw.boards._kind import BoardKind, Packed, cell_columns
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._topology import Topology
from milac_hw.tuning._aims import Aim, Match
from milac_hw.tuning._optimiser import Controls, Optimiser
from milac_hw.tuning._synthesis import Synthesis, Tuning

_ALTERNATIONS = 10
# The most steps, and the gain that is no longer worth them: for each block, and for what is tuned once.
_EFFORT = {False: (60, 2e-4), True: (300, 2e-7)}
_FINE_CODES, _ROUNDING_STEPS = 31, 3


class _Phases(Controls):
    """The shifters' delays in radians, which have no bounds. `onward` takes the outputs to the antennas."""

    limit = math.inf

    def __init__(
        self, transmission: Callable[[Array], Array], places: tuple[Array, Array], onward: Array, max_code: int
    ) -> None:
        self._transmission, self._places, self._onward = transmission, places, onward
        self.step, self.movable = 2 * np.pi / (max_code + 1), np.ones(len(places[0]), bool)
        outputs, inputs = (int(own.max()) + 1 for own in places)
        self.operations = (32 * inputs + 60) * inputs * outputs

    def respond(self, positions: Array) -> tuple[Array, Callable[[Array], Array]]:
        through = self._transmission(positions)

        def pull_back(by_response: Array) -> Array:
            return np.asarray(2 * ((self._onward.conj().T @ by_response).conj() * through)[self._places].imag)

        return self._onward @ through, pull_back

    def rounded(self, positions: Array) -> Array:
        return np.asarray(self.step * np.rint(positions / self.step))


@attrs.frozen(eq=False)
class PhaseShifterBoard(BoardKind):
    """Cell c takes its input to its output with the gain amplitudes[c]·exp(−2πj·code/(max_code + 1))."""

    max_code: int
    amplitudes: Array

    flat: ClassVar[bool] = True

    @classmethod
    def drawn(
        cls,
        inputs: int,
        outputs: int,
        frequency_hz: float,
        bits: int,
        losses_db: tuple[float, float],
        *,
        subarrays: bool,
    ) -> Self:
        """Trees of two-way splitters and combiners. `losses_db` are a shifter's, and each stage's excess."""
        if subarrays and outputs < inputs:
            raise InputError(f"{outputs} antennas are too few for {inputs} subarrays")
        joined = np.arange(outputs) * inputs // outputs == np.arange(inputs)[:, None] if subarrays else True
        chain, antenna = np.nonzero(np.broadcast_to(joined, (inputs, outputs)))
        ways = np.array([np.bincount(chain)[chain], np.bincount(antenna)[antenna]])
        loss_db = losses_db[0] + losses_db[1] * np.ceil(np.log2(ways)).sum(axis=0)
        topology = Topology(
            "custom", inputs, outputs, list(zip(chain.tolist(), (inputs + antenna).tolist(), strict=True))
        )
        return cls(
            topology, "phase-shifter", frequency_hz, 2**bits - 1, 10 ** (-loss_db / 20) / np.sqrt(ways.prod(axis=0))
        )

    @property
    def encoding(self) -> Encoding:
        return Codes(self.topology, max_code=self.max_code)

    @property
    def _places(self) -> tuple[Array, Array]:
        return self.topology.pairs[:, 1] - self.topology.inputs, self.topology.pairs[:, 0]

    def _transmission(self, phases: Array) -> Array:
        through = np.zeros((self.topology.outputs, self.topology.inputs), complex)
        through[self._places] = self.amplitudes * np.exp(-1j * phases)
        return through

    def scattering(self, configuration: Array) -> Array:
        inputs, s = self.topology.inputs, np.zeros((self.topology.ports,) * 2, complex)
        s[inputs:, :inputs] = self._transmission(2 * np.pi * configuration / (self.max_code + 1))
        return s + s.T

    def _alternated(self, target: Array) -> Array:
        """The phase extraction of Yu, Shen, Zhang and Letaief (2016), from the target's own phases."""
        inputs, streams = self.topology.inputs, target.shape[1]
        spread = np.exp(2j * np.pi * np.random.default_rng(0).random((len(target), inputs))) * (
            np.arange(inputs) >= streams
        )
        phases = -np.angle((widened(target, inputs) + spread)[self._places])
        for _ in range(_ALTERNATIONS):
            left, _, right = np.linalg.svd(self._transmission(phases).conj().T @ target, full_matrices=False)
            phases = -np.angle((target @ (left @ right).conj().T)[self._places])
        return np.asarray(phases)

    def _pursue(self, aim: Aim, tuning: Tuning) -> Synthesis:
        """Gradient steps on the phases, as in their manifold method, but on the objective."""
        onward = tuning.load.forward(np.eye(self.topology.outputs))
        shifters = _Phases(self._transmission, self._places, onward, self.max_code)
        optimiser = Optimiser(shifters)
        start = self._alternated(onward.conj().T @ aim.target) if tuning.start is None else shifters.step * tuning.start
        phases = optimiser.minimise(aim, start, *_EFFORT[tuning.thorough])[0]
        phases = optimiser.round(aim, phases, _ROUNDING_STEPS if self.max_code < _FINE_CODES else 0)
        result = self.assess(np.rint(phases / shifters.step).astype(int) % (self.max_code + 1), aim.target, tuning)
        return attrs.evolve(result, operations=optimiser.operations + _ALTERNATIONS * shifters.operations)

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        size = math.sqrt(energy(target) / target.shape[1])
        result = self._pursue(Match(target / size, tuning.loss_weight, tuning.mixing), tuning)
        return attrs.evolve(result, digital=size * result.digital)

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        """Phases alone never meet a span, which is no cause for advice."""
        return lambda aim: attrs.evolve(self._pursue(aim, tuning), advice=None)

    def remedies(self, result: Synthesis) -> list[str]:
        return ["twice as many inputs as streams, each joined to every antenna"] + ["more bits"] * (self.max_code < 255)

    @property
    def solve_operations(self) -> int:
        return 8 * self.topology.inputs * self.topology.outputs

    def cell_curves(self) -> CellCurves:
        raise InputError("phase shifters are assumed to match their design; calibration has no model of them")

    def cell_table(self, configuration: Array) -> dict[str, Array]:
        delays = {"code": configuration, "delay_deg": 360 * configuration / (self.max_code + 1)}
        return cell_columns(self.topology.pairs) | delays

    def pack(self) -> Packed:
        description, arrays = super().pack()
        return description | {"kind": "phase-shifter"}, arrays | {"amplitudes": self.amplitudes}
