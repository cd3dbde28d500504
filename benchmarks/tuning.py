"""Tuning real boards: cost in solves, the share of the digital rate, and `compile`.

A solve is one NumPy inversion of the board's complex matrix, timed in the same run on one thread.
Usage: python tuning.py [loop|quality|sizes|compile|targets|scipy]. All of it takes ten minutes.
"""

import logging
import resource
import sys
import time
import timeit

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from milac_hw import BaseStation, compile_matrix, load_setup, make_plan, open_bench
from milac_hw.maths import synthesise

PERFECT, DIGITAL, DRIVE = (
    {"training.estimator": "perfect"},
    {"training.scheme": "digital"},
    {"precoding.power": "drive"},
)
SIZES = {(16, 4): 1000, (64, 8): 200, (256, 16): 40}


def sized(antennas: int, users: int, smaller: int = 1) -> dict:
    """`smaller` divides every cell's admittance."""
    board, keys = load_setup("bench").board, {"system.antennas": antennas, "system.users": users}
    keys |= {f"board.{name}": getattr(board, name) / smaller for name in ("cjo_f", "cp_f")}
    return keys | {f"board.{name}": getattr(board, name) * smaller for name in ("rs_ohm", "ls_h", "inductor_h")}


def solve_s(size: int) -> float:
    matrix = np.random.default_rng(0).standard_normal((size, 2 * size)).view(complex)
    return float(np.median(timeit.repeat(lambda: np.linalg.inv(matrix), number=1, repeat=40)))


def run(keys: dict, blocks: int, name: str = "bench") -> dict:
    setup = load_setup(name, keys)
    with open_bench(setup) as bench:
        start = time.perf_counter()
        station = BaseStation(setup, bench)
        start_s = time.perf_counter() - start
        seconds, rates = np.transpose(
            [(block.seconds["precode"], block.sum_rate) for block in (station.run_block() for _ in range(blocks))]
        )
    return station.summary() | {"start_s": start_s, "block_s": np.median(seconds), "rates": rates}


def share(own: np.ndarray, other: np.ndarray) -> str:
    """The ratio of the means, with its 95% interval from the paired blocks."""
    ratio = own.mean() / other.mean()
    return f"{100 * ratio:.1f} ± {196 * (own - ratio * other).std() / other.mean() / len(own) ** 0.5:.1f}%"


def shares(keys: dict, blocks: int, name: str = "bench") -> tuple[dict, str]:
    own, digital = run(keys, blocks, name), run({**keys, **DIGITAL}, blocks, name)
    text = f"{share(own['rates'], digital['rates'])} of digital"
    if own["nmse_theory_db"] is not None:
        excess = [f"{own[key] - digital[key]:+.2f}" for key in ("nmse_db", "nmse_theory_db")]
        text += ", NMSE {} dB (closed form {})".format(*excess)
    return own, f"{text}, loss {own['insertion_loss_db']:.1f} dB"


def loop() -> None:
    cases = [("bench", sized(*size), blocks, sum(size)) for size, blocks in SIZES.items()]
    etched = {
        "system.frequency_hz": 9e8,
        "board.layout": "crossbar",
        "board.pitch_m": 2e-3,
        "board.inductor_h": 16.4e-9,
    }
    for name, keys, blocks, size in [*cases, ("bench", etched, 800, 210)]:
        run(keys | DIGITAL, 1, name)  # the statistics are no part of the board's start-up
        (own, text), unit = shares(keys | PERFECT, blocks, name), solve_s(size)
        print(f"{size} nodes, solve {1e3 * unit:.3f} ms: block {1e3 * own['block_s']:.1f} ms,", end=" ")
        print(f"{own['block_s'] / unit:.0f} solves; start {own['start_s']:.2f} s, {own['start_s'] / unit:.0f} solves")
        print(f"  perfect: {text}\n  0 dB pilots: {shares(keys, blocks, name)[1]}")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MiB")


def quality() -> None:
    cascade = {"precoding.architecture": "cascade"}
    cases = {"4 bits": {"board.bits": 4}, "switched capacitor": {"board.cell": "dtc"}, "cascade": cascade}
    cases |= {"drive": DRIVE, "cascade, drive": cascade | DRIVE}
    for label, keys in cases.items():
        for pilots, more in {"perfect": PERFECT, "0 dB pilots": {}}.items():
            own, text = shares(keys | more, 800 if pilots != "perfect" else 200)
            print(f"{label}, {pilots}: {text}, {1e3 * own['block_s']:.1f} ms")


def sizes() -> None:
    for size, blocks in SIZES.items():
        for smaller in (1, 2, 4, 8):
            print(size, f"cells / {smaller}:", shares(sized(*size, smaller) | DRIVE | PERFECT, blocks // 2)[1])


def orthonormal(rng: np.random.Generator, antennas: int, users: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((antennas, 2 * users)).view(complex))[0]


def compiling() -> None:
    for size in SIZES:
        for smaller in dict.fromkeys((1, size[1] // 4)):
            setup = load_setup("bench", sized(*size, smaller))
            start = time.perf_counter()
            found = compile_matrix(orthonormal(np.random.default_rng(1), *size), setup)
            print(size, f"cells / {smaller}: {time.perf_counter() - start:.2f} s, {found.error_db:.1f} dB,", end=" ")
            print(f"loss {found.synthesis.insertion_loss_db:.1f} dB")


def targets() -> None:
    rng = np.random.default_rng(1)
    sines = [sign * (start + np.arange(4) / 8) for sign in (1, -1) for start in np.linspace(0.35, 0.6, 10)]
    kinds = {"100 random": [orthonormal(rng, 16, 4) for _ in range(100)]}
    kinds["20 far from broadside"] = [np.exp(1j * np.pi * np.outer(np.arange(16), own)) for own in sines]
    for lines in (None, "chirp"):
        model = make_plan(load_setup("bench", {"board.port_lines": lines})).models["main"]
        for name, matrices in kinds.items():
            start, found = time.perf_counter(), [synthesise(matrix, model) for matrix in matrices]
            errors, losses = np.transpose([(own.error_db, own.insertion_loss_db) for own in found])
            print(f"lines {lines}, {name}: median {np.median(errors):.1f} dB, worst {errors.max():.1f} dB,", end=" ")
            print(f"loss {np.median(losses):.1f} dB, {(time.perf_counter() - start) / len(found):.3f} s each")


def with_scipy() -> None:
    """The same board, by `least_squares` with an exact Jacobian, until it keeps 97% of the span as the loop does."""
    for antennas, users in list(SIZES)[:1]:  # 64×8 takes many minutes
        model = make_plan(load_setup("bench", sized(antennas, users) | PERFECT)).models["main"]
        target, incidence = orthonormal(np.random.default_rng(1), antennas, users), model.topology.incidence.toarray()

        def solved(x, model=model, target=target, incidence=incidence, users=users):
            values, slopes = model.curves.at_positions(x)
            inverse = np.linalg.inv(np.eye(len(incidence)) + 50 * model.topology.admittance(values))
            digital = np.linalg.lstsq(inverse[users:, :users], target)[0]
            away = np.eye(len(target)) - inverse[users:, :users] @ np.linalg.pinv(inverse[users:, :users])
            return (
                -away @ target,
                away @ inverse[users:] @ incidence,
                -50 * slopes * (digital.T @ inverse[:users] @ incidence),
            )

        def residual(x, solved=solved):
            missed = solved(x)[0].ravel()
            if np.vdot(missed, missed).real < 0.03 * missed.size / len(solved(x)[0]):
                raise StopIteration
            return np.r_[missed.real, missed.imag]

        def jacobian(x, solved=solved):
            _, left, right = solved(x)
            entries = (left[:, None] * right).reshape(-1, len(x))
            return np.r_[entries.real, entries.imag]

        start, reached = time.perf_counter(), False
        try:
            first = np.random.default_rng(0).uniform(-0.5, 0.5, incidence.shape[1])
            scipy.optimize.least_squares(residual, first, jacobian, (-1, 1), max_nfev=12)
        except StopIteration:
            reached = True
        seconds = time.perf_counter() - start
        print(
            f"{antennas}×{users}: {seconds:.2f} s, {seconds / solve_s(antennas + users):.0f} solves, reached: {reached}"
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    studies = {"loop": loop, "quality": quality, "sizes": sizes, "compile": compiling, "targets": targets}
    with threadpool_limits(1):
        for study in sys.argv[1:] or [*studies, "scipy"]:
            (studies | {"scipy": with_scipy})[study]()
