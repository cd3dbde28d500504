"""Hybrid beamforming: matched splitters, phase shifters and combiners, with no reflections."""

import math
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, widened
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Codes, Encoding
from milac_hw.boards._kind import BoardKind, Packed, cell_columns
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._topology import Topology
from milac_hw.tuning._aims import Aim, Match
from milac_hw.tuning._synthesis import Synthesis, Tuning

_ALTERNATIONS = 10
# The shares of the shifters that are fixed to their codes before each descent.
_FIXED_SHARES = (0, 0.5, 0.75, 0.9)
_FINE_CODES = 31


@attrs.frozen(eq=False)
class PhaseShifterBoard(BoardKind):
    """Cell c takes its input to its output with the gain amplitudes[c]·exp(−2πj·code/(max_code + 1))."""

    max_code: int
    amplitudes: Array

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
        """Gradient steps on the phases, as in their manifold method, but on the aim. Coarse codes go by stages."""
        from scipy.optimize import Bounds, minimize

        onward = tuning.load.forward(np.eye(self.topology.outputs))

        def cost(phases: Array) -> tuple[float, Array]:
            through = self._transmission(phases)
            value, by_response = aim(onward @ through)
            return value, 2 * ((onward.conj().T @ by_response).conj() * through)[self._places].imag

        step, evaluations = 2 * np.pi / (self.max_code + 1), 0
        phases = self._alternated(onward.conj().T @ aim.target) if tuning.start is None else step * tuning.start
        for share in _FIXED_SHARES[: 1 if self.max_code >= _FINE_CODES else None]:
            nearest = step * np.rint(phases / step)
            fixed = np.abs(phases - nearest) < np.quantile(np.abs(phases - nearest), share)
            bounds = Bounds(np.where(fixed, nearest, -np.inf), np.where(fixed, nearest, np.inf))
            options = {"maxiter": 300 if tuning.thorough else 60, "ftol": 1e-7 if tuning.thorough else 1e-4}
            found = minimize(cost, phases, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            phases, evaluations = found.x, evaluations + found.nfev
        result = self.assess(np.rint(phases / step).astype(int) % (self.max_code + 1), aim.target, tuning)
        each = (32 * self.topology.inputs + 100) * self.topology.inputs * self.topology.outputs
        return attrs.evolve(result, operations=(_ALTERNATIONS + evaluations) * each)

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        size = math.sqrt(energy(target) / target.shape[1])
        result = self._pursue(Match(target / size, tuning.loss_weight, tuning.mixing), tuning)
        return attrs.evolve(result, digital=size * result.digital)

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        """Phases alone never meet a span, which is no cause for advice."""
        return lambda aim: attrs.evolve(self._pursue(aim, tuning), advice=None)

    def remedies(self, result: Synthesis) -> list[str]:
        return ["twice as many inputs as streams, each joined to every antenna"] + ["more bits"] * (self.max_code < 255)

    def cell_curves(self) -> CellCurves:
        raise InputError("phase shifters are taken as drawn; calibration has no model of them")

    def cell_table(self, configuration: Array) -> dict[str, Array]:
        delays = {"code": configuration, "delay_deg": 360 * configuration / (self.max_code + 1)}
        return cell_columns(self.topology.pairs) | delays

    def pack(self) -> Packed:
        description, arrays = super().pack()
        return description | {"kind": "phase-shifter"}, arrays | {"amplitudes": self.amplitudes}
