"""The switched crossbar against a Butler matrix, on the same channels and at equal input power.

python switched.py headline | conditions 16 64 256 | files FILE…
"""

import sys

import numpy as np

from milac_hw import InputError, load_setup, run_setup
from milac_hw.studies import interval

BUTLER = {"board.cell": "butler", "precoding.tune_for": "rate", "twin.cell_spread": 0, "board.options": None}
FREE_HOST = {"timing.operations_per_s": 1e18, "timing.link_bits_per_s": 1e18}
DIGITAL = {"training.scheme": "digital"} | FREE_HOST
VARACTORS = {"board.cell": "varactor", "precoding.tuning": "direct", "twin.cell_spread": 0, "power.cell_w": 1e-4}
ETCHED = VARACTORS | {"board.layout": "crossbar", "board.pitch_m": 3.5e-3, "board.inductor_h": 16.4e-9}
SUBSPACES = [{}, *({"channel.rank_rule": "floor", "channel.rank_floor": own} for own in (0.01, 0.3, 1, 3))]
METHODS = [{"precoding.method": own} for own in ("rzf-equal", "rzf", "wmmse")]
# The drops and the blocks in each. Seed 0 is not scored.
EFFORT = {16: (8, 150), 64: (8, 40), 256: (6, 12)}


def scored(size: int, keys: dict, seed: int) -> list[float]:
    """The effective rate, Mbit/J and the share of operations. The first block's precoder is never late."""
    result = run_setup(load_setup(f"switched-{size}", keys), blocks=EFFORT[size][1] + 1, seed=seed)
    rate, summary = np.mean([block.effective_sum_rate for block in result.blocks[1:]]), result.summary()
    per_joule = summary["bits_per_joule"] / 1e6 * rate / summary["effective_sum_rate"]
    return [rate, per_joule, summary["operations"]["total"] / summary["operations"]["digital_total"]]


def over_drops(size: int, keys: dict) -> np.ndarray:
    return np.array([scored(size, keys, seed) for seed in range(1, EFFORT[size][0] + 1)]).T


def at_its_best(size: int, keys: dict) -> np.ndarray:
    """A rival takes the subspace and the precoder that serve it best on a drop that is not scored."""

    def rate(more: dict) -> float:
        try:
            return scored(size, keys | more, 0)[0]
        except InputError:
            return 0

    subspace = max(SUBSPACES, key=rate)
    return over_drops(size, keys | max((subspace | own for own in METHODS), key=rate))


def shown(values: np.ndarray, sign: str = "") -> str:
    return f"{values.mean():{sign}.2f} ± {interval(values):.2f}"


def headline() -> None:
    for size in EFFORT:
        ours, chains = over_drops(size, {}), load_setup(f"switched-{size}").system.users
        rivals = {"digital": DIGITAL, "Butler": BUTLER, "Butler with a free host": BUTLER | FREE_HOST}
        rivals |= {
            f"Butler with {own} chains": BUTLER | {"system.chains": own} for own in (chains * 5 // 4, chains * 3 // 2)
        }
        found = {name: at_its_best(size, keys) for name, keys in rivals.items()}
        found |= {"etched varactors": over_drops(size, ETCHED)} if size == 16 else {}
        print(f"{size}: crossbar {shown(ours[0])}, {shown(ours[1])} Mbit/J, operations {ours[2].mean():.3f}")
        for name, own in found.items():
            leads = f"lead {shown(ours[0] - own[0], '+')} and {shown(ours[1] - own[1], '+')} Mbit/J"
            print(f"    {name}: {shown(own[0])}, {shown(own[1])} Mbit/J; {leads}", flush=True)


def lead(size: int, name: str, keys: dict, own: dict | None = None, rival: np.ndarray | None = None) -> np.ndarray:
    rival = at_its_best(size, keys | BUTLER) if rival is None else rival
    ours = over_drops(size, keys | (own or {}))
    leads = f"{shown(ours[0] - rival[0], '+')} over {rival[0].mean():.1f} bit/s/Hz"
    print(f"{size}, {name}: {leads}, {shown(ours[1] - rival[1], '+')} over {rival[1].mean():.1f} Mbit/J", flush=True)
    return rival


def conditions(size: int) -> None:
    usual = lead(size, "inductors of Q 30", {}, {"board.inductor_q": 30})
    lead(size, "switches of twice the parasitics", {}, {"board.options": {"on_ohm": 2, "off_f": 540e-15}}, usual)
    lead(size, "drops that move the users", {"channel.drop": "positions"})
    lead(size, "one group", {"channel.groups": 1})
    lead(size, "a spread of 20°", {"channel.spread_deg": 20})
    lead(size, "P_T of 10 dBm, and paths 20 dB stronger", {"system.transmit_dbm": 10, "channel.path_gain_db": -75})
    lead(size, "learned statistics", {"training.statistics": "learned"})
    if size < 256:
        EFFORT[size] = 6, 10
        band = {"system.subcarriers": 32, "system.symbol_rate_hz": 1e7, "system.coherence_symbols": 60_000}
        lead(size, "a band of 10 MHz", band | {"channel.delay_spread_s": 3e-8})


def files(paths: list[str]) -> None:
    """Subcarriers count as snapshots. The rival chooses its precoder on the scored ones, which favours it."""
    for path in paths:
        data = np.load(path)
        data = data.reshape(-1, *data.shape[-2:])
        size, users = data.shape[1:]
        keys = {"channel.model": "measured", "channel.file": data, "system.users": users}
        keys |= {"system.array": [8, 8]} if "planar" in path else {}
        EFFORT[size] = 1, min(len(data), 400) - 1
        best = max(METHODS, key=lambda own: scored(size, keys | BUTLER | own, 0)[0])
        blocks = [
            run_setup(load_setup(f"switched-{size}", keys | own), blocks=min(len(data), 400)).blocks[1:]
            for own in ({}, BUTLER | best)
        ]
        ours, rival = (np.array([block.effective_sum_rate for block in own]) for own in blocks)
        spans = np.array([own.mean() for own in np.array_split(ours - rival, 10)])
        print(f"{path}: {shown(spans, '+')} over {rival.mean():.1f} bit/s/Hz", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["headline"]:
            headline()
        case ["conditions", *sizes]:
            for own in sizes:
                conditions(int(own))
        case ["files", *paths]:
            files(paths)
        case _:
            sys.exit(__doc__)
