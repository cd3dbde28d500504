"""A third party's mocks drive the twin, and the verdict says what it cannot know."""

import contextlib
import importlib

import numpy as np
import pytest
import skrf

from milac_hw import CaptureError, InputError, load_setup, open_bench
from milac_hw.conformance import Verdict, conform
from milac_hw.devices import Capture, NetworkAnalyzer, Receiver, Source, Switch
from milac_hw.devices._capabilities import check_arming, check_burst, sweep_frequencies
from milac_hw.simulator import emulate
from support import ROOT, milac, milac_json, relative

DESK = load_setup("desk", {"emulator.signals": "baseband"})
OF_THE_BOARD = ["B1", "B7"]


@pytest.fixture
def example(monkeypatch):
    """The example package's driver and mock."""
    monkeypatch.syspath_prepend(ROOT / "examples/third-party-board")
    return importlib.import_module("example_board").ExampleBoard, importlib.import_module("example_mock").mock_dac


def with_bug(sound, bug):
    class Driver(sound):
        reads_back = bug != "declared"

        def __init__(self, site):
            super().__init__(site)
            self._channels = range(21) if bug == "off by one" else self._channels
            self._volts = self._volts.round(1) if bug == "coarse" else self._volts

        def _apply(self, codes):
            self._cached = codes
            if bug != "mute":
                super()._apply(codes)

        def read_back(self):
            return super().read_back() if bug in ("none", "off by one") else self._cached

    return Driver


@contextlib.contextmanager
def own_lab(example, bug):
    sound, mock_dac = example
    with emulate(DESK) as lab, mock_dac(lambda volts: lab.wiring.set_bias(volts[:21])) as address:
        lab.replace("main", with_bug(sound, bug), address)
        yield lab


@pytest.mark.parametrize(
    ("bug", "failed"),
    [("none", []), ("off by one", ["B7"]), ("coarse", ["B1", "B7"]), ("cached", ["B1"]), ("mute", ["B1", "B7"])],
)
def test_each_bug_of_a_driver_is_caught(example, bug, failed):
    with own_lab(example, bug) as lab, open_bench(lab) as bench:
        results = conform(lab.setup, bench, only=OF_THE_BOARD, examples=8, budget_s=2)
    assert [own.requirement for own in results if own.outcome == "failed"] == failed


def test_a_read_back_that_cannot_be_seen_is_untested(example):
    with own_lab(example, "declared") as lab, open_bench(lab) as bench:
        verdict = Verdict(conform(lab.setup, bench, only=OF_THE_BOARD, examples=2))
        assert (verdict.ok, verdict.complete) == (True, False)
        assert "declares that the instrument cannot read back" in str(verdict).replace("\n", " ")
        bench.boards["main"].reads_back, bench.boards["main"]._watched_links = True, []
        assert "a connection of its own" in Verdict(conform(lab.setup, bench, only=["B1"], examples=2)).unknown[-1]


def test_a_board_that_is_never_measured_gets_no_pass_and_fails_a_strict_run(example, monkeypatch):
    monkeypatch.setattr("milac_hw.drivers._lab.load_entry_point", lambda *_: example[0])
    with example[1](lambda _: None) as address:
        command = "conform", "desk", "--examples=2", "--set=instruments.main.driver=example-board"
        command += (f"--set=instruments.main.address={address}",)
        report = milac_json(*command)
        printed = " ".join(milac(*command, "--only=B1", "--only=B7").stdout.split())
        strict = milac_json(*command, "--only=B1", "--only=B7", "--strict", status=1)
    assert (report["ok"], report["complete"]) == (True, False)
    assert "whether each cell gets what the driver sends (B7, B8)" in report["unknown"]
    assert "never measured, so this is no pass" in printed
    assert (strict["passed"], strict["failed"], strict["skipped"]) == (1, 1, 0)


class Named:
    identity = "own,mock,1"


def test_mocks_of_every_other_instrument_pass_the_whole_suite():
    class Analyzer(Named, NetworkAnalyzer):
        ports = 2

        def measure(self, start_hz, stop_hz=None, points=1):
            frequencies = sweep_frequencies(start_hz, stop_hz, points)
            return skrf.Network(f=frequencies, f_unit="Hz", s=lab.wiring.sweep(frequencies), z0=50)

    class Matrix(Named, Switch):
        def connect(self, board_ports):
            lab.wiring.set_switch(dict(enumerate(board_ports)))

    class Users(Named, Source):
        channels = 2

        def load(self, symbols):
            check_burst(symbols, 2)
            self._burst = symbols

        def fire(self):
            lab.wiring.send("uplink", self._burst)

    class Chains(Named, Receiver):
        channels = 2

        def arm(self, symbols, level_w):
            check_arming(symbols, level_w)
            heard.clear()

        def fetch(self):
            if not heard:
                raise CaptureError("nothing came")
            return Capture(heard[0])

    with emulate(load_setup(DESK, {"emulator.analyzer_ports": 2, "emulator.board": "controller"})) as lab:
        lab.wiring.listen("uplink", (heard := []).append)
        for role, kind in {
            "analyzer": Analyzer,
            "switch": Matrix,
            "uplink_source": Users,
            "uplink_receiver": Chains,
        }.items():
            lab.replace(role, lambda _, kind=kind: kind())
        with open_bench(lab) as bench:
            verdict = Verdict(conform(lab.setup, bench, examples=2))
    assert (verdict.complete, verdict.text) == (True, "The bench conforms.")


def test_the_pins_give_the_board_that_its_codes_would():
    codes = np.arange(21) * 195
    with emulate(DESK) as lab:
        lab.wiring.set_bias(codes * 10 / 4095)
        assert relative(lab.wiring.sweep([1e9])[0], lab.design.stages["main"].scattering(codes)) < 1e-9
        for wrong in (
            lambda: lab.wiring.set_bias([1.0]),
            lambda: lab.wiring.set_switch({0: 1, 1: 1}),
            lambda: lab.replace("mian", "x"),
        ):
            with pytest.raises(InputError, match=r"21 finite|different cables|main"):
                wrong()
