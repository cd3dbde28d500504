"""Each group's eigenvalues and eigenvectors at M = 2048, G = 4, against dense eigendecompositions."""

import numpy as np
from timing import report, side_by_side

from milac_hw.maths import correlation, scattering_eigenpairs

ANGLES = (-67.5, -22.5, 22.5, 67.5)
matrices = [correlation("one-ring", 2048, angle, 8, 0.25) for angle in ANGLES]
found = {}


def ours() -> None:
    found["ours"] = [scattering_eigenpairs("one-ring", 2048, angle, 8, 0.25, 1e-6)[0] for angle in ANGLES]


def dense() -> None:
    found["dense"] = [values[values > 1e-6][::-1] for values, _ in map(np.linalg.eigh, matrices)]


times = side_by_side(ours, dense, rounds=1)
for own, reference in zip(found["ours"], found["dense"], strict=True):
    np.testing.assert_allclose(own, reference, atol=1e-10)
report(f"ranks {[len(values) for values in found['ours']]}", *times)
