"""One whole block of `paper`, against only inverting each of its configurations densely."""

import numpy as np
from timing import report, side_by_side

from milac_hw import BaseStation, load_setup, open_bench
from milac_hw.maths import cascade, p_from_y

setup = load_setup("paper")
with open_bench(setup) as bench:
    station = BaseStation(setup, bench)
    block = station.run_block()
    sent = station.combiner.sent | station.precoder.sent
    matrices = {place: p_from_y(cells.admittance()) for place, cells in sent.items()}

    def dense() -> dict[tuple[str, int], np.ndarray]:
        return {place: np.linalg.inv(p) for place, p in matrices.items()}

    a, b = (2 * inverse - np.eye(len(inverse)) for inverse in (dense()["stage_a", 0], dense()["stage_b", 0]))
    s21 = cascade(a, b, station.plan.subspace.dimension)[16:, :16]
    np.testing.assert_allclose(bench.probe.downlink(block.drive)[0], block.channel.T @ s21 @ block.drive, rtol=1e-7)
    report(f"one block, {len(matrices)} configurations", *side_by_side(station.run_block, dense, seconds=0.2))
