"""The firmware with DACs that get their power late, lose it, or have the wrong straps."""

import contextlib
import csv
from pathlib import Path

import numpy as np
import pytest

from milac_hw import InstrumentError, load_setup, open_bench
from milac_hw.drivers import diagnose
from milac_hw.simulator import emulate
from milac_hw.simulator._lab import _chips
from support import milac

pytest.importorskip("micropython_unix")
FIRMWARE = ("emulator.board=firmware", "emulator.signals=baseband")
SPAN = "firmware.dac_check=span"
TEN_VOLTS = pytest.approx([10] * 21, abs=1e-3)


@pytest.fixture
def dac_lab(monkeypatch):
    """It gives a lab and its chain. `prepare` acts on the chain before the Pico starts."""

    @contextlib.contextmanager
    def start(*keys, prepare=lambda _: None):
        setup, chains = load_setup("desk", [*FIRMWARE, *keys]), []
        model = _chips.CHAINS[setup.firmware.dac]

        def make(design):
            chains.append(model(design))
            prepare(chains[0])
            return chains[0]

        monkeypatch.setitem(_chips.CHAINS, setup.firmware.dac, make)
        with emulate(setup) as lab:
            yield lab, chains[0]

    return start


def strapped(*straps):
    return lambda chain: setattr(chain, "straps", list(straps))


def highest_bias(bench):
    bench.boards["main"].store(0, np.full(21, 4095))
    bench.boards["main"].select(0)


def volts(lab, chain):
    lab._rig.boards["main"].refresh()
    return chain.volts.tolist()


def cut_power(lab, chain):
    volts(lab, chain)  # every frame so far has then arrived
    chain.power(on=False)


@pytest.mark.parametrize("check", ["none", "chain", "span"])
def test_dacs_that_get_power_after_the_pico_have_their_span(dac_lab, check):
    with (
        dac_lab("emulator.hostile=true", f"firmware.dac_check={check}") as (lab, chain),
        open_bench(lab.setup) as bench,
    ):
        highest_bias(bench)
        assert volts(lab, chain) == TEN_VOLTS


@pytest.mark.parametrize("dac", ["ltc2668", "ltc2656"])
def test_dacs_without_power_are_reported_until_it_comes(dac_lab, dac):
    with dac_lab(f"firmware.dac={dac}") as (lab, chain), open_bench(lab.setup) as bench:
        cut_power(lab, chain)
        (fault,) = [finding for finding in diagnose(lab.setup) if not finding.ok]
        assert "the DACs do not answer; check their supplies" in fault.detail
        with pytest.raises(InstrumentError, match="the DACs do not answer"):
            highest_bias(bench)
        assert bench.boards["main"].active_slot() is None
        chain.power(on=True)
        highest_bias(bench)
        assert volts(lab, chain) == TEN_VOLTS


def test_a_short_power_cut_shows_as_the_safe_state(dac_lab):
    with dac_lab() as (lab, chain), open_bench(lab.setup) as bench:
        highest_bias(bench)
        cut_power(lab, chain)
        chain.power(on=True)
        assert bench.boards["main"].active_slot() is None
        bench.boards["main"].select(0)
        assert (bench.boards["main"].active_slot(), volts(lab, chain)) == (0, TEN_VOLTS)


def test_a_host_that_did_not_ask_is_stopped_after_a_power_cut(dac_lab):
    with dac_lab() as (lab, chain), open_bench(lab.setup) as bench:
        highest_bias(bench)
        cut_power(lab, chain)
        chain.power(on=True)
        with pytest.raises(InstrumentError, match="lost power while a slot was applied"):
            highest_bias(bench)
        bench.boards["main"].safe()
        highest_bias(bench)
        assert volts(lab, chain) == TEN_VOLTS


@pytest.mark.parametrize("after", [0x00, 0x07, 0xE0, 0x90])
def test_a_power_cut_within_an_update_is_seen(dac_lab, after):
    with dac_lab() as (lab, chain), open_bench(lab.setup) as bench:
        shift, commands, cuts = chain.shift, [], []

        def failing(data, levels):
            if commands[-1:] == [after] and not cuts:
                cuts.append(chain.power(on=True))
            commands.append(data[1])
            return shift(data, levels)

        chain.shift = failing
        highest_bias(bench)
        assert (len(cuts), volts(lab, chain)) == (1, TEN_VOLTS)


def test_a_loose_sdo_wire_leaves_the_board_safe(dac_lab):
    with dac_lab() as (lab, chain), open_bench(lab.setup) as bench:
        chain.sdo_wired = False
        with pytest.raises(InstrumentError, match="SDO to GP16"):
            highest_bias(bench)
        assert volts(lab, chain) == [0] * 21
        chain.sdo_wired = True


@pytest.mark.parametrize(
    ("straps", "found"),
    [
        ((0b000, 0b000), "DAC 1 gives 0.0 V"),
        ((0b111, 0b001), "DAC 2 gives 0.0 V"),
        ((0b101, 0b010), "DAC 1 gives 2.4 V"),
    ],
)
def test_wrong_straps_are_named_and_never_give_forward_bias(dac_lab, straps, found):
    with dac_lab(SPAN, prepare=strapped(*straps)) as (lab, chain):
        with pytest.raises(InstrumentError, match=f"SLOT:SEL .*{found}.*MSP straps"), open_bench(lab.setup) as bench:
            highest_bias(bench)
        assert max(volts(lab, chain)) <= 5
        assert chain.lowest_v == 0


def test_straps_that_fix_the_right_span_work(dac_lab):
    with dac_lab(SPAN, prepare=strapped(0b011, 0b100)) as (lab, chain), open_bench(lab.setup) as bench:
        assert volts(lab, chain) == [0] * 21
        highest_bias(bench)
        assert volts(lab, chain) == TEN_VOLTS


def test_without_the_span_check_only_the_wiring_guards_against_wrong_straps(dac_lab):
    with dac_lab(prepare=strapped(0b000, 0b000)) as (lab, chain), open_bench(lab.setup):
        assert volts(lab, chain) == [-10] * 21
    milac("firmware", "desk", "--out", "pico")
    wires = {row["to"]: row["from"] for row in csv.DictReader(Path("pico/wiring.csv").read_text().splitlines())}
    assert wires["every LTC2668: V-"] == wires["the Pico: GND"] == "GND"
    assert wires["every LTC2668: MSP0, MSP1 and MSP2"] == wires["every LTC2668: VCC (AVP)"]
    assert wires["GP16"] == "LTC2668 2: SDO"
