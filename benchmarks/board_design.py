"""How good must a cell be? Sum rate and insertion loss of `bench` against bits, Q, tuning range and topology.

Usage: python board_design.py [BLOCKS]. It writes board-design.png.
"""

import math
import sys

from matplotlib.figure import Figure

from milac_hw import load_setup
from milac_hw.studies import sweep

BENCH = load_setup("bench")


def with_q(q):
    """The varactor's resistance falls as the inductor's Q rises."""
    return {"board.inductor_q": q, "board.rs_ohm": BENCH.board.rs_ohm * BENCH.board.inductor_q / q}


def with_top_bias(volts):
    """The inductor is chosen again, to resonate in the middle of the range."""
    board, omega = BENCH.board, 2 * math.pi * BENCH.system.frequency_hz
    ends = [board.cjo_f / (1 + bias / board.vj_v) ** board.grading + board.cp_f for bias in (0, volts)]
    susceptances = [1 / (1 / (omega * capacitance) - omega * board.ls_h) for capacitance in ends]
    return {"board.bias_v": [0, volts], "board.inductor_h": 2 / (omega * sum(susceptances))}


QUESTIONS = {
    "bits": ([2, 3, 4, 6, 12], lambda bits: {"board.bits": bits}),
    "inductor Q, with the varactor's in proportion": ([8, 15, 30, 60, 240], with_q),
    "highest bias (V), from 0 V": ([0.3, 1, 3, 10, 30], with_top_bias),
}


def main(blocks):
    (digital,) = sweep(BENCH, {"training.scheme": ["digital"]}, blocks=blocks).rows
    figure = Figure((11, 6), layout="constrained")
    columns = figure.subplots(2, len(QUESTIONS), sharex="col", sharey="row").T
    for (rate, loss), (question, (values, keys)) in zip(columns, QUESTIONS.items(), strict=True):
        grid = {"board.topology": ["full", "stem"]}
        points = [sweep(load_setup(BENCH, keys(value)), grid, blocks=blocks).rows for value in values]
        for rows, label in zip(zip(*points, strict=True), ("fully connected", "stem-connected"), strict=True):
            rates, intervals = ([row[name] for row in rows] for name in ("sum_rate", "sum_rate_ci"))
            rate.errorbar(values, rates, intervals, fmt="o-", capsize=3, label=label)
            loss.plot(values, [row["insertion_loss_db"] for row in rows], "o-")
        middle, interval = digital["sum_rate"], digital["sum_rate_ci"]
        rate.axhspan(middle - interval, middle + interval, color="0.85", label="digital, 16 RF chains")
        loss.set(xlabel=question, xscale="log")
        loss.set_xticks(values, map(str, values))
        loss.minorticks_off()
        rate.grid(alpha=0.3)
        loss.grid(alpha=0.3)
    columns[0, 0].set_ylabel("sum rate (bit/s/Hz)")
    columns[0, 1].set_ylabel("insertion loss (dB)")
    columns[0, 0].legend()
    figure.savefig("board-design.png", dpi=110)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
