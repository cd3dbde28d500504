"""A small learned map from the estimate to the cells, for boards that no closed form fits. See docs/tuning.md."""

import math

import numpy as np

from milac_hw._arrays import (
    Array,
    energy,
    hermitian,
    identity,
    orthonormal_span,
    positive_solve,
    transpose,
)
from milac_hw._errors import InputError
from milac_hw._progress import working_on
from milac_hw.circuits._network import Load
from milac_hw.circuits._reduced import ReducedCircuit, reduced_to
from milac_hw.radio._draws import Draws
from milac_hw.tuning._aims import Price, rates_and_gradients
from milac_hw.tuning._bias_lines import Cells
from milac_hw.tuning._one_pass import Method, Parameters, Setter, Setting
from milac_hw.tuning._perceptron import Perceptron, Trainer

MOST_CELLS, _MOST_DIMENSIONS = 600, 32
# A circuit that takes no more operations than this is solved in each block, and not predicted.
_CHEAP_SOLVE = 60_000
_LAYERS, _NARROWEST, _WIDEST, _BATCH = 4, 32, 160, 64
# Training takes so many draws for each cell, unless that is over so many operations, which is about 90 s of one core.
_DRAWS_PER_CELL, _MOST_OPERATIONS = 2500, 1e12
# Each stage's share of the steps, and the error of its reduced circuit in dB.
_STAGES = ((0.75, -21.0), (0.25, -29.0))
# The costs, beside the rate in nats, of the prediction's error: in the users' directions, and in all.
_HEARD_WEIGHT, _WHOLE_WEIGHT = 2.0, 0.2
# The usual size of an entry of F.
_TRANSFER_UNIT = 0.15
_TO_WHITEN, _TO_JUDGE = 2048, 64


def _projectors(estimates: Array) -> Array:
    """V·(VᴴV + I)⁻¹·Vᴴ for each estimate V, (..., dimension, K), with as many real numbers as it has entries.

    Unlike V, it does not change when the users' phases do, and the best setting does not either.
    """
    adjoint, unit = hermitian(estimates), identity(estimates.shape[-1])
    projectors = estimates @ positive_solve(adjoint @ estimates + unit, adjoint)
    numbers: Array = np.add(projectors.real, projectors.imag, dtype=np.float32)
    return numbers.reshape(*estimates.shape[:-2], -1)


class LearnedMap(Method):
    """The network's outputs are the bias lines' positions, before tanh, and then F's real and imaginary parts."""

    name = "learned map"

    @classmethod
    def serves(cls, board: Cells) -> bool:
        return len(board.lines_of_cells) <= MOST_CELLS

    def __init__(self, board: Cells, load: Load) -> None:
        super().__init__(board, load)
        self._circuit, self._lines = board.circuit(load, rough=False), len(board.topology.pairs)
        self._predicts = self._circuit.transmission_operations > _CHEAP_SOLVE

    def _split(self, outputs: Array) -> tuple[Array, Array]:
        """The positions, and the predicted F, (..., M, L)."""
        transfer = np.multiply(outputs[..., self._lines :], _TRANSFER_UNIT, dtype=float).view(complex)
        shape = (*outputs.shape[:-1], transfer.shape[-1] // self._board.topology.inputs, self._board.topology.inputs)
        return np.tanh(outputs[..., : self._lines]), transfer.reshape(shape)

    def setter(self, parameters: Parameters) -> Setter:
        layers = range(_LAYERS + 1)
        network = Perceptron(*([parameters[f"{name}/{layer}"] for layer in layers] for name in ("weights", "biases")))
        to_basis, error, curves = hermitian(parameters["basis"]), float(parameters["error"]), self._board.curves
        fixed = network.operations + 16 * self._lines
        if not self._predicts:
            fixed += self._circuit.transmission_operations + curves.admittance_operations * len(curves.responsive)

        def setting(channel: Array) -> Setting:
            positions, transfer = self._split(network(_projectors(to_basis.dot(channel))))
            codes, dimension, users = curves.sampled_codes(positions), len(to_basis), channel.shape[1]
            if not self._predicts:
                transfer = self._circuit.transmission(self._board.cell_admittances(codes))
            projecting = 8 * users * (to_basis.size + dimension * (2 * users + dimension) + users**2)
            return Setting(codes, transfer, error, fixed + projecting)

        return setting

    def _gradient(self, circuit: ReducedCircuit, price: Price, estimates: Array, outputs: Array) -> Array:
        """By the network's outputs. The positions also move to where F is easier to predict."""
        (positions, predicted), lines = self._split(outputs), self._board.lines_of_cells
        admittances, slopes = self._board.curves.sampled(positions.take(lines, axis=1).astype(float))
        transfer, pull_back = circuit.respond(admittances)
        by_transfer = rates_and_gradients(transfer, estimates, price)[1]
        by_prediction = np.zeros(predicted.shape, complex)
        if self._predicts:
            missed = predicted - transfer
            usual = energy(estimates) / estimates[..., 0].size
            heard = estimates.conj() @ (transpose(estimates) @ missed) / usual
            by_prediction = _HEARD_WEIGHT * heard + _WHOLE_WEIGHT * missed
            by_transfer = by_transfer - by_prediction
        by_positions = np.zeros(positions.shape)
        np.add.at(by_positions.T, lines, (pull_back(by_transfer) * slopes).real.T)
        by_predicted = 2 * _TRANSFER_UNIT * by_prediction.reshape(len(outputs), -1).view(float)
        gradient = np.concatenate([by_positions * (1 - positions**2), by_predicted], axis=1)
        return np.asarray(gradient / len(outputs), np.float32)

    def fit(self, draws: Draws, price: Price, rng: np.random.Generator, count: int | None) -> Parameters:
        if draws.subspace.dimension > _MOST_DIMENSIONS:
            raise InputError(
                f"a learned map serves subspaces of up to {_MOST_DIMENSIONS} dimensions, and this one has "
                f'{draws.subspace.dimension}; set channel.rank_rule = "auto", or precoding.tuning = "search"'
            )
        working_on("preparing the one-pass tuner")
        basis, sample = orthonormal_span(draws.subspace.columns), draws(rng, _TO_WHITEN)[1]
        mean, whitening = _whitening(_projectors(hermitian(basis) @ sample))
        width = min(max(3 * self._lines // 4, _NARROWEST), _WIDEST)
        outputs = self._lines + 2 * len(basis) * self._board.topology.inputs * self._predicts
        network = Perceptron.random([whitening.shape[1], *[width] * _LAYERS, outputs], rng)
        network.biases[-1][: self._lines] = 0.1 * rng.standard_normal(self._lines)
        circuits = reduced_to(self._circuit, self._board.curves, [error_db for _, error_db in _STAGES], rng)
        each = 6 * network.operations + sum(s * own.operations for (s, _), own in zip(_STAGES, circuits, strict=True))
        steps = math.ceil((count or min(_DRAWS_PER_CELL * self._lines, _MOST_OPERATIONS / each)) / _BATCH)
        trainer = Trainer(network, steps)
        for step in range(steps):
            if not step % max(steps // 100, 1):
                working_on(f"training the one-pass tuner: {step / steps:.0%}")
            estimates = draws(rng, _BATCH)[1]
            found, pull_back = network.respond((_projectors(hermitian(basis) @ estimates) - mean) @ whitening)
            trainer.step(pull_back(self._gradient(circuits[step >= _STAGES[0][0] * steps], price, estimates, found)))
        # The whitening is linear, so the first layer takes it in.
        network.weights[0] = whitening @ network.weights[0]
        network.biases[0] -= mean @ network.weights[0]
        parameters = {f"weights/{layer}": own for layer, own in enumerate(network.weights)}
        parameters |= {f"biases/{layer}": own for layer, own in enumerate(network.biases)}
        parameters |= {"basis": basis, "error": np.zeros(())}
        return parameters | {"error": np.array(self._prediction_error(parameters, draws(rng, _TO_JUDGE)[1]))}

    def _prediction_error(self, parameters: Parameters, estimates: Array) -> float:
        settings = list(map(self.setter(parameters), estimates))
        solved = np.array(
            [self._circuit.transmission(self._board.cell_admittances(own.configuration)) for own in settings]
        )
        return energy(np.array([own.transfer for own in settings]) - solved) / energy(solved)


def _whitening(inputs: Array) -> tuple[Array, Array]:
    """The inputs' mean, and the matrix that nearly whitens the rest. It drops the directions that never vary."""
    mean = inputs.mean(axis=0)
    centred = (inputs - mean).astype(float)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(inputs))
    kept = variances >= 1e-6 * variances[-1]
    return mean, (axes[:, kept] / np.sqrt(variances[kept] + 0.05 * variances[-1] + 1e-12)).astype(np.float32)
