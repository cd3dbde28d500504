"""Tuners, training frames and an estimator, as a user would write them. Workers can import them from here."""

import numpy as np


def descent(board, aim):
    """A few steps against the gradient's signs, from the middle code."""
    top = board.encoding.max_code
    best = np.full(len(board.topology.pairs), top // 2)
    cost = aim.cost(best)
    for step in top // np.array([8, 8, 16, 16, 32, 32]):
        trial = np.clip(best - step * np.sign(aim.gradient(best)).astype(int), 0, top)
        if (found := aim.cost(trial)) < cost:
            best, cost = trial, found
    return best


def fourier_frames(statistics, chains):
    """Every Fourier beam of the array, whatever the statistics."""
    antennas = statistics.antennas
    return np.fft.fft(np.eye(antennas), norm="ortho").reshape(antennas, -1, chains).swapaxes(0, 1)


class Smoother:
    """Least squares, averaged with what each user's estimate was in the block before."""

    def __init__(self):
        self.last, self.calls = {}, []

    def __call__(self, observed, combiner, covariance, noise, context):
        self.calls.append(context)
        estimate = np.linalg.pinv(combiner) @ observed
        if context.block is not None:
            estimate = self.last[context.users] = (estimate + self.last.get(context.users, estimate)) / 2
        return estimate
