"""The choices behind examples/desk-board, and how many such boards would work.

python desk_board.py inductors: the share of the digital rate for each pair of standard values.
python desk_board.py cell: one diode against an anti-series pair. It needs ngspice.
python desk_board.py yield [BOARDS]: boards with tolerances, calibrated through switches and run.
python desk_board.py faults [BOARDS]: how often bring-up names faulty diodes and a missing inductor.
python desk_board.py healthy [BOARDS]: how often it blames a healthy board, through cables of any length.
"""

import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import attrs
import numpy as np
import skrf
from threadpoolctl import threadpool_limits
from tuning import DIGITAL, DRIVE, PERFECT, share

from milac_hw import BaseStation, CheckError, Setup, load_setup, open_bench
from milac_hw.calibration import bring_up, calibrate

COPPER = skrf.Network(Path(__file__).parent.parent / "examples/desk-board/copper.s33p")
DESK, CARRIER_HZ = load_setup("desk-board", {"training.statistics": "known"}), 9e8
TRACE_H, TRACE_Q, TRACE_RESONANCE_HZ = 5.6e-9, 60, 8e9
BLOCKS, PACKAGE_H, NO_RENEWAL = 60, 0.7e-9, {"precoding.renew_digital": False}


def bare_board(henry=TRACE_H, q=TRACE_Q, resonance_hz=TRACE_RESONANCE_HZ, delay=1.0, impedance=1.0) -> skrf.Network:
    """The copper with L1 to L6. Longer delays are those of a higher frequency, and all its impedances may be scaled."""
    at = skrf.Frequency.from_f([CARRIER_HZ * delay], unit="Hz")
    copper = skrf.Network(f=[CARRIER_HZ], s=COPPER.interpolate(at, kind="cubic").s, z0=50 * impedance)
    copper.renormalize(50)
    omega = 2 * np.pi * CARRIER_HZ
    for y in np.broadcast_to(50 / (omega * henry) * (1 / (1j + 1 / q) + 1j * (CARRIER_HZ / resonance_hz) ** 2), 6):
        copper = skrf.network.connect(copper, 27, skrf.Network(f=[CARRIER_HZ], s=[[[(1 - y) / (1 + y)]]], z0=50), 0)
    return copper


def rates(setup: Setup, blocks: int, seed: int = 1, made: Setup | None = None) -> np.ndarray:
    """Each block's effective rate. The twin is built from `made`, if that is given."""
    with open_bench(made or setup, seed) as bench:
        station = BaseStation(setup, bench, forecasts=False)
        return np.array([station.run_block().effective_sum_rate for _ in range(blocks)])


def as_designed(network: skrf.Network, keys: dict) -> Setup:
    """The controller knows the copper and the channel, and nothing has an error."""
    errors = {f"twin.{name}": None for name in attrs.asdict(DESK.twin)}
    return load_setup(DESK, errors | PERFECT | NO_RENEWAL | {"board.network": network} | keys)


def over_drops(setup: Setup, drops: int = 4) -> np.ndarray:
    return np.concatenate([rates(setup, 50, seed) for seed in range(1, 1 + drops)])


def inductors() -> None:
    digital = over_drops(as_designed(bare_board(), DIGITAL))
    print("The share at equal drive. Rows are L1 to L6, and columns the cells' inductor of 11, 12, 13 and 15 nH.")
    for trace_nh in (4.7, 5.6, 6.8, 8.2, 10):
        network = bare_board(1e-9 * trace_nh)
        setups = (as_designed(network, DRIVE | {"board.inductor_h": 1e-9 * cell_nh}) for cell_nh in (11, 12, 13, 15))
        print(trace_nh, *(share(over_drops(setup), digital) for setup in setups), sep="   ", flush=True)


def intermodulation_db(diodes: list[str], inductor_h: float, bias_v: float, tone_dbm: float) -> float:
    """Of one cell across a 50 Ω line, for tones at 900 and 901 MHz. `diodes` join the node k to `top` and to ground."""
    volts = 2 * np.sqrt(100 * 10 ** (tone_dbm / 10 - 3))
    parts = "\n".join(diodes)
    netlist = f"""cell
V1 a b sin(0 {volts} 900meg)
V2 b 0 sin(0 {volts} 901meg)
R1 a line 50
R2 line 0 50
L1 line 0 {inductor_h}
L2 line top {DESK.board.ls_h - PACKAGE_H}
Rtop top 0 1meg
V3 bias 0 {bias_v}
R3 bias k {DESK.board.bias_ohm}
{parts}
.subckt smv anode cathode size=1
L1 anode m {PACKAGE_H}
R1 m n {{0.8 / size}}
D1 n cathode junction area={{size}}
C1 n cathode {{0.29p * size}}
.model junction d(cjo=2.37p vj=0.77 m=0.5)
.ends
.options reltol=1e-6
.control
tran 10p 1.5u 0.5u 10p
linearize v(line)
wrdata out.txt v(line)
quit
.endc
.end
"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cell.cir").write_text(netlist)
        subprocess.run(["ngspice", "-b", "cell.cir"], cwd=folder, capture_output=True, check=True)
        spectrum = np.abs(np.fft.rfft(np.loadtxt(Path(folder, "out.txt"))[:100_000, 1]))
    return 20 * np.log10(spectrum[[899, 902]].max() / spectrum[900])


def pair_of(size: int) -> tuple[dict, list[str]]:
    """The keys and the netlist of two diodes of `size` times the area. To a small signal, they are one diode."""
    board = DESK.board
    keys = {"cjo_f": board.cjo_f * size / 2, "cp_f": board.cp_f * size / 2, "rs_ohm": board.rs_ohm * 2 / size}
    keys |= {"ls_h": board.ls_h + PACKAGE_H, "blocking_f": None}
    netlist = [f"X1 top k smv size={size}", f"X2 0 k smv size={size}"]
    return {f"board.{key}": value for key, value in keys.items()}, netlist


def cell() -> None:
    """Each cell gets the standard inductor that suits it best."""
    cells = {
        "one diode": ({}, ["X1 top k smv", f"C1 k 0 {DESK.board.blocking_f}"], (12, 13, 15)),
        "an anti-series pair": (*pair_of(1), (15, 18, 20, 22, 24, 27)),
        "a pair of twice the area": (*pair_of(2), (10, 11, 12, 13, 15)),
    }
    network = bare_board()
    digital = over_drops(as_designed(network, DIGITAL))
    for name, (keys, diodes, values_nh) in cells.items():
        tried = {nh: keys | {"board.inductor_h": 1e-9 * nh} for nh in values_nh}
        at_drive = {nh: over_drops(as_designed(network, own | DRIVE)) for nh, own in tried.items()}
        best = max(at_drive, key=lambda nh: at_drive[nh].mean())
        radiated = over_drops(as_designed(network, tried[best]))
        print(f"{name}, {best} nH: {share(at_drive[best], digital)} driven, {share(radiated, digital)} radiated")
        levels = (f"{intermodulation_db(diodes, 1e-9 * best, volts, -10):.0f} dB at {volts} V" for volts in (0, 1))
        print("  third-order products of two tones of -10 dBm:", ", ".join(levels), flush=True)


def as_made(seed: int) -> dict:
    """One board's keys. They come on top of the twin's own 3% of scatter in each diode and each cell's inductor."""
    rng, board = np.random.default_rng([23, seed]), DESK.board
    # The permittivity is 4.1 to 4.7, and a tenth of the field is in air. Etching moves the impedance by up to 10%.
    delay = (rng.uniform(4.1, 4.7) / 4.4) ** 0.45
    traces = TRACE_H + rng.uniform(-0.2e-9, 0.2e-9, 6), rng.uniform(40, 80), rng.uniform(6e9, 10e9)
    return {
        "twin.network": bare_board(*traces, delay, rng.uniform(0.9, 1.1) / delay),
        "board.cjo_f": board.cjo_f * rng.uniform(0.9, 1.1),
        "board.rs_ohm": rng.uniform(0.6, 1.2),
        "board.ls_h": board.ls_h + rng.uniform(-0.3e-9, 0.3e-9),
        "board.inductor_h": board.inductor_h * rng.uniform(0.98, 1.02),
        "board.inductor_q": rng.uniform(40, 80),
        "board.inductor_srf_hz": rng.uniform(4e9, 7e9),
        "board.blocking_f": board.blocking_f * rng.uniform(0.95, 1.05),
    }


def yield_(boards: str = "200") -> None:
    """The controller is told the design, and the twin is the board as it was made. Pilots have 30 dB of SNR."""
    design, shares, accuracies = load_setup(DESK, {"training.snr_db": 30}), [], []
    for seed in range(1, 1 + int(boards)):
        made = load_setup(design, as_made(seed))
        try:
            with open_bench(made, seed) as bench:
                calibration = calibrate(design, bench)
        except CheckError as error:
            print(f"board {seed}: {error}", flush=True)
            continue
        digital = rates(load_setup(design, DIGITAL | NO_RENEWAL), BLOCKS, seed).mean()
        controllers = (load_setup(design, {"board.calibration": calibration} | keys) for keys in ({}, NO_RENEWAL))
        shares.append([100 * rates(setup, BLOCKS, seed, made).mean() / digital for setup in controllers])
        accuracies.append(calibration.boards["main"].accuracy_db)
        print(f"board {seed}: {accuracies[-1]:.1f} dB, and shares of", np.round(shares[-1], 1), flush=True)
    print(f"{len(shares)} of {boards} calibrate, to {min(accuracies):.1f} to {max(accuracies):.1f} dB")
    for name, own in zip(("With", "Without"), np.transpose(shares), strict=True):
        print(f"{name} the extra pilot frame, {np.count_nonzero(own >= 90)} keep 90% of the digital rate.")
        print("  The least share, the 5th percentile and the median:", np.round(np.percentile(own, [0, 5, 50]), 1))


def faults(boards: str = "40") -> None:
    kinds, pairs, wrong = ("reversed", "missing", "shorted"), np.transpose(np.triu_indices(6)) + 1, {0: 0, 1: 0, 3: 0}
    for seed in range(1, 1 + int(boards)):
        rng = np.random.default_rng(seed)
        for count in wrong:
            chosen = dict(zip(rng.permutation(kinds)[:count].tolist(), rng.permutation(pairs).tolist(), strict=False))
            made = load_setup(DESK, as_made(seed) | {f"twin.{kind}_diodes": [pair] for kind, pair in chosen.items()})
            with open_bench(made, seed) as bench:
                found = {(own.label, own.kind) for own in bring_up(DESK, bench).findings}
            if found != {("D{}{}".format(*pair), kind) for kind, pair in chosen.items()}:
                wrong[count] += 1
                print(f"board {seed} has {chosen}, and bring-up found {sorted(found)}", flush=True)
    print(*(f"With {count} faults, {own} of {boards} reports are wrong." for count, own in wrong.items()), sep="\n")
    for name, chosen in (
        ("between two ports", pairs[pairs[:, 0] != pairs[:, 1]]),
        ("to ground", pairs[pairs[:, 0] == pairs[:, 1]]),
    ):
        cases = {seed: chosen[seed % len(chosen)].tolist() for seed in range(1, 1 + int(boards))}
        found = [(blamed(seed, {"twin.missing_inductors": [pair]}), pair) for seed, pair in cases.items()]
        right = sum(own == ["L{}{}".format(*pair)] for own, pair in found)
        print(f"An inductor {name}: {right} of {boards} are named alone, and {sum(not own for own, _ in found)} pass.")


def blamed(seed: int, keys: dict) -> list[str]:
    with open_bench(load_setup(DESK, as_made(seed) | keys), seed) as bench:
        return [own.label for own in bring_up(DESK, bench).findings]


def healthy(boards: str = "200") -> None:
    """The switches are the worst that the lab guide allows."""
    keys = {"twin.cable_phase_deg": 180, "twin.switch_return_loss_db": 15, "twin.switch_isolation_db": 40}
    found = {seed: own for seed in range(1, 1 + int(boards)) if (own := blamed(seed, keys))}
    print(f"{len(found)} of {boards} healthy boards are blamed.", found)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        studies = {"inductors": inductors, "cell": cell, "yield": yield_, "faults": faults, "healthy": healthy}
        studies[sys.argv[1]](*sys.argv[2:])
