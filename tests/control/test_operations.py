"""The operations that a run reports, against those that `counting.py` sees it execute."""

import json
import subprocess
import sys

import pytest

from milac_hw import load_setup, run_setup
from support import ROOT

BAND = {"system.subcarriers": 64, "system.symbol_rate_hz": 2e7, "channel.delay_spread_s": 5e-8}
BAND |= {"system.prefix_samples": 16, "system.coherence_symbols": 20_000}
ONE_PASS = {"precoding.tuning": "direct", "precoding.tuner_draws": 2}
KINDS = {
    "digital": ("bench", {"training.scheme": "digital"}),
    "WMMSE": ("desk", {"training.scheme": "digital", "precoding.method": "wmmse"}),
    "ideal": ("bench", {"board.cell": "ideal"}),
    "lossless": ("bench", {"board.cell": "lossless"}),
    "Butler": ("bench", {"board.cell": "butler"}),
    "search": ("bench", {}),
    "span": ("desk", {"precoding.tune_for": "span"}),
    "etched search": ("desk-pcb", {}),
    "one pass": ("bench", ONE_PASS),
    "etched one pass": ("desk-pcb", ONE_PASS),
    "renewed": ("bench", ONE_PASS | {"precoding.renew_digital": True}),
    "more users": ("bench", {"board.cell": "butler", "system.users": 8, "system.chains": 4}),
    "own tuner": ("bench", {"precoding.tuning": "own_methods:descent"}),
}
CASES = KINDS | {f"{name}, band": (base, keys | BAND) for name, (base, keys) in KINDS.items()}
CASES |= {"paper": ("paper", {}), "switched": ("switched-16", {})}
CASES |= {"switched, by FFT": ("switched-16", {"system.antennas": 96, "system.users": 6})}
CASES |= {
    "Butler, for the rate": (
        "switched-64",
        {"board.cell": "butler", "precoding.tune_for": "rate", "twin.cell_spread": 0},
    )
}


@pytest.fixture(scope="module")
def counted():
    command = sys.executable, "-B", ROOT / "tests/counting.py", json.dumps(CASES)
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def for_each_symbol(setup):
    """The digital matrix, and with OFDM its FFTs. They would hide an error in all the rest."""
    system, digital = setup.system, setup.training.scheme == "digital"
    chains = system.antennas if digital else system.rf_chains
    streams = min(system.users, chains)
    if system.subcarriers > 1:
        return chains * 64 * (8 * streams + 5 * 6) / (64 + 16)
    return 8 * chains * streams * (digital or setup.board.cell != "ideal")


def test_reported_operations_are_within_15_percent_of_those_executed(counted):
    wrong = {}
    for name, found in counted.items():
        reported = found["reported"] - found["data_symbols"] * for_each_symbol(load_setup(*CASES[name]))
        if reported != pytest.approx(found["executed"], rel=0.15):
            wrong[name] = reported / found["executed"], found["where"]
    assert counted.keys() == CASES.keys()
    assert not wrong


@pytest.mark.parametrize(
    "keys", [{"training.repeats": 40}, {"training.repeats": "auto", "training.estimator": "ls"}, BAND]
)
def test_the_digital_figure_is_what_the_digital_run_counts(keys):
    board, digital = (
        run_setup(load_setup("bench", keys | own), blocks=2).summary()["operations"]
        for own in ({"board.cell": "butler"}, {"training.scheme": "digital"})
    )
    assert board["digital_total"] == pytest.approx(digital["total"], rel=0.005)
    assert digital["digital_total"] == pytest.approx(digital["total"], rel=0.005)


def test_a_users_function_is_said_not_to_be_counted():
    keys = {"precoding.tuning": "own_methods:descent", "precoding.method": lambda channel, *_: channel.conj()}
    text = " ".join(str(run_setup(load_setup("desk", keys), blocks=1)).split())
    assert "<lambda> is not counted" in text
    assert "the work in own_methods:descent, beside its calls of aim, is not counted" in text
    assert "not counted" not in str(run_setup(load_setup("desk"), blocks=1))
