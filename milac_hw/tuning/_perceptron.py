"""A small neural network in single precision, and what trains it."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from milac_hw._arrays import Array

_MOMENTUM, _VARIANCE_MEMORY = 0.9, 0.99
_WEIGHT_STEP, _BIAS_STEP = 0.012, 0.002
# The polynomial of the Muon optimiser (Jordan and others, 2024). A few rounds bring all singular values near 1.
_NEWTON_SCHULZ, _ROUNDS = (3.4445, -4.775, 2.0315), 4


class Perceptron:
    """Layers of SiLU units. Each hidden layer after the first is added to its input."""

    def __init__(self, weights: Sequence[Array], biases: Sequence[Array]) -> None:
        self.weights = [np.array(own, np.float32, order="C") for own in weights]
        self.biases = [np.array(own, np.float32) for own in biases]
        self.operations = sum(2 * own.size + 16 * own.shape[1] for own in self.weights)

    @classmethod
    def random(cls, sizes: Sequence[int], rng: np.random.Generator) -> "Perceptron":
        weights = [rng.standard_normal(shape) * math.sqrt(2 / shape[0]) for shape in itertools.pairwise(sizes)]
        weights[-1] *= 0.1
        return cls(weights, [np.zeros(size) for size in sizes[1:]])

    def __call__(self, values: Array) -> Array:
        for layer, (weights, bias) in enumerate(zip(self.weights[:-1], self.biases, strict=False)):
            half = values.dot(weights)
            half += bias
            # h·(1 + tanh h) is SiLU(2h), and cannot overflow.
            half += half * np.tanh(half)
            values = values + half if layer else half
        return np.asarray(values.dot(self.weights[-1]) + self.biases[-1])

    def respond(self, values: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
        """The outputs for a batch, and what takes a cost's gradient by them to that by each weight and then bias."""
        inputs, slopes = [values], []
        for layer, (weights, bias) in enumerate(zip(self.weights[:-1], self.biases, strict=False)):
            half = inputs[-1] @ weights + bias
            gate = np.tanh(half)
            slopes.append((1 + gate) * (1 + half * (1 - gate)))
            inputs.append(half * (1 + gate) + (inputs[-1] if layer else 0))

        def pull_back(by_sums: Array) -> list[Array]:
            by_weights, by_biases, by_values = [], [], np.zeros((), np.float32)
            for layer in reversed(range(len(self.weights))):
                by_weights.append(inputs[layer].T @ by_sums)
                by_biases.append(by_sums.sum(axis=0))
                if layer:
                    by_values = by_sums @ self.weights[layer].T + by_values
                    by_sums = by_values * slopes[layer - 1]
            return by_weights[::-1] + by_biases[::-1]

        return inputs[-1] @ self.weights[-1] + self.biases[-1], pull_back


def _nearly_orthogonal(matrix: Array) -> Array:
    if matrix.shape[0] > matrix.shape[1]:
        return _nearly_orthogonal(matrix.T).T
    first, second, third = _NEWTON_SCHULZ
    # Once every output saturates, the gradient fades until its squares underflow in single precision.
    matrix = matrix / np.float32(np.linalg.norm(matrix.astype(float)) + 1e-30)
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = first * matrix + (second * gram + third * (gram @ gram)) @ matrix
    return np.asarray(matrix)


class Trainer:
    """Muon for the weights and Adam for the biases. On boards it needs a third of the draws that Adam alone does."""

    def __init__(self, network: Perceptron, steps: int) -> None:
        self._values, self._steps, self._done = network.weights + network.biases, steps, 0
        self._means = [np.zeros_like(own) for own in self._values]
        self._squares = [np.zeros_like(own) for own in self._values]

    def step(self, gradients: Sequence[Array]) -> None:
        """The steps grow at first, and shrink to nothing over the last 70%."""
        self._done += 1
        size = min(self._done / 50, 1, (1 - self._done / (self._steps + 1)) / 0.7)
        for values, mean, square, gradient in zip(self._values, self._means, self._squares, gradients, strict=True):
            mean += (1 - _MOMENTUM) * (gradient - mean)
            if values.ndim == 2:
                values -= _WEIGHT_STEP * size * _nearly_orthogonal(_MOMENTUM * mean + (1 - _MOMENTUM) * gradient)
            else:
                square += (1 - _VARIANCE_MEMORY) * (gradient**2 - square)
                values -= _BIAS_STEP * size * mean / (np.sqrt(square / (1 - _VARIANCE_MEMORY**self._done)) + 1e-12)
