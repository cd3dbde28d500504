"""Instruments that answer a query as usual, and tell of their failure only in the error queue."""

import numpy as np
import pytest
from fronts import is_safe

from milac_hw import CaptureError, InstrumentError
from milac_hw.simulator._lab._scpi import ScpiError
from support import relative, virtual_lab

ANALYZERS = ("ena", "copper-mountain", "pna", "znb")
OLD, NEW = np.full(21, 200), np.full(21, 3000)


def analyzer_lab(kind):
    return virtual_lab("desk", f"emulator.analyzer={kind}", "emulator.analyzer_ports=2", timeout_s=1)


def emulated(lab, role, unit=0):
    return lab._servers[role][unit].device


def apply(bench, codes):
    bench.boards["main"].store(0, codes)
    bench.boards["main"].select(0)


def measured(bench, codes):
    apply(bench, codes)
    return bench.analyzers["main"].measure(1e9).s[0]


def new_state_then_old(bench):
    """S of the new state. The analyzer is left holding a sweep of the old one."""
    bench.switches["main"].connect((0, 1))
    new = measured(bench, NEW)
    assert relative(measured(bench, OLD), new) > 0.1
    return new


def ignore_triggers(monkeypatch, analyzer, count):
    sweep, left = analyzer._sweep, iter(range(count))

    def ignoring(*source):
        if next(left, None) is not None:
            raise ScpiError(-211)
        sweep(*source)

    monkeypatch.setattr(analyzer, "_sweep", ignoring)


def complain_with_replies(monkeypatch, instrument, header):
    respond = instrument.respond

    def complaining(asked, reply):
        if header in asked:
            instrument.report(ScpiError(-230))
        return respond(asked, reply)

    monkeypatch.setattr(instrument, "respond", complaining)


@pytest.mark.parametrize(
    ("kind", "panel"),
    [
        ("ena", b"INIT1:CONT OFF"),
        ("copper-mountain", b"INIT1:CONT OFF"),
        ("znb", b"INIT1:CONT ON"),
        *((kind, b"TRIG:SOUR MAN") for kind in ANALYZERS),
    ],
)
def test_a_key_on_the_panel_does_not_bring_back_the_previous_sweep(kind, panel):
    with analyzer_lab(kind) as (lab, bench):
        new = new_state_then_old(bench)
        emulated(lab, "analyzer").execute(panel)
        assert relative(measured(bench, NEW), new) < 1e-9


@pytest.mark.parametrize("kind", ANALYZERS)
def test_an_ignored_trigger_is_sent_again_and_at_last_reported(kind, monkeypatch):
    with analyzer_lab(kind) as (lab, bench):
        new = new_state_then_old(bench)
        ignore_triggers(monkeypatch, emulated(lab, "analyzer"), 2)
        assert relative(measured(bench, NEW), new) < 1e-9
        ignore_triggers(monkeypatch, emulated(lab, "analyzer"), 1000)
        with pytest.raises(InstrumentError, match=r"Trigger ignored.*none of 8 sweeps"):
            measured(bench, OLD)


def test_a_sweep_is_not_trusted_while_the_reports_of_its_errors_get_lost(monkeypatch):
    with analyzer_lab("ena") as (lab, bench):
        new_state_then_old(bench)

        def ignoring(_source):
            lab.inject("analyzer", "dropped", "SYST:ERR?")
            raise ScpiError(-211)

        monkeypatch.setattr(emulated(lab, "analyzer"), "_sweep", ignoring)
        with pytest.raises(InstrumentError, match="link failed during the sweep"):
            measured(bench, NEW)


@pytest.mark.parametrize("kind", ["ena", "pna", "librevna"])
def test_an_analyzers_data_that_comes_with_an_error_is_refused(kind, monkeypatch):
    with analyzer_lab(kind) as (lab, bench):
        complain_with_replies(monkeypatch, emulated(lab, "analyzer"), ":DATA")
        with pytest.raises(InstrumentError, match="none of 8 sweeps"):
            measured(bench, NEW)


@pytest.mark.parametrize(
    ("keys", "role", "unit", "header"),
    [
        ((), "downlink_receiver", 0, "*OPC?"),
        ((), "downlink_receiver", 0, ":WAV:DATA?"),
        (("system.users=6", "system.antennas=6"), "downlink_receiver", 0, ":CH6:CLIP?"),
        (("system.users=4",), "downlink_source", 1, ":OUTP1?"),
    ],
)
def test_a_capture_that_comes_with_an_error_is_refused(keys, role, unit, header, monkeypatch):
    with virtual_lab("desk", *keys) as (lab, bench):
        source, receiver = bench.downlink_source, bench.downlink_receiver

        def capture():
            source.load(np.full((source.channels, 4), 0.01 + 0j))
            receiver.arm(4, 1e-6)
            source.fire()
            receiver.fetch()

        capture()
        complain_with_replies(monkeypatch, emulated(lab, role, unit), header)
        with pytest.raises(CaptureError, match="its error queue held"):
            capture()


@pytest.mark.parametrize("kind", ["qdac2", "scpi-dac"])
def test_a_dacs_read_back_that_comes_with_an_error_is_refused(kind, monkeypatch):
    with virtual_lab("desk", f"emulator.board={kind}") as (lab, bench), monkeypatch.context() as patch:
        apply(bench, NEW)
        complain_with_replies(patch, emulated(lab, "main"), ":VOLT?")
        for ask in (bench.boards["main"].active_slot, bench.boards["main"].read_back):
            with pytest.raises(CaptureError, match="Data corrupt or stale"):
                ask()


def test_an_error_that_a_query_left_does_not_keep_a_dac_biased(caplog):
    with virtual_lab("desk") as (lab, bench):
        apply(bench, NEW)
        bench.boards["main"].link.query("sour1:volt 99;*OPC?")
        bench.boards["main"].safe()
        assert is_safe(lab)
    assert "Data out of range" in caplog.text


def test_a_switch_that_confirms_its_path_with_an_error_is_refused(monkeypatch):
    with analyzer_lab("pna") as (lab, bench):
        complain_with_replies(monkeypatch, emulated(lab, "switch"), ":CLOS?")
        with pytest.raises(InstrumentError, match="Data corrupt or stale"):
            bench.switches["main"].connect((0, 1))
