"""Instruments that speak in their own way, and over other protocols than a socket."""

import importlib.util
import sys

import numpy as np
import pytest
import serial
from fronts import HiSlip, Vxi11, behind, device, is_safe

from milac_hw import BaseStation, CaptureError, InputError, InstrumentError, load_setup, open_bench
from milac_hw.drivers import Link, diagnose
from milac_hw.drivers.link import _transport
from milac_hw.drivers.link._wire import number, voltage
from milac_hw.simulator import emulate
from milac_hw.simulator._lab._faults import Faults

CODES = np.arange(21) * 193 + 7


def dac_lab():
    return emulate(load_setup("desk", ["emulator.board=scpi-dac"]), timeout_s=0.3)


def check_bias(lab, setup):
    with open_bench(setup) as bench:
        board = bench.boards["main"]
        board.store(0, CODES)
        board.select(0)
        assert lab._rig.boards["main"].driven.tolist() == board.read_back().tolist() == CODES.tolist()
        assert board.active_slot() == 0
        assert board.identity.startswith("milac-hw,emulated DAC")
    assert is_safe(lab)


def read_back_as(form, scale=1):
    return lambda message, reply: form % (scale * float(reply)) if b"VOLT?" in message else reply


HABITS = {
    "echo": lambda message, reply: message + b"\r\n" + reply,
    "prompt": lambda _, reply: reply + b"SCPI> ",
    "prompt on its own line": lambda _, reply: reply + b">\r\n",
    "echo and prompt": lambda message, reply: message + b"\n" + reply + b"dac:~$ ",
    "CR": lambda _, reply: reply.replace(b"\n", b"\r"),
    "LF CR": lambda _, reply: reply.replace(b"\n", b"\n\r"),
    "three decimals": read_back_as(b"%.3f\n"),
    "four digits and a unit": read_back_as(b"%.4g V\n"),
    "millivolts after a header": read_back_as(b"VOLT %.0fmV\n", 1e3),
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_dac_with_a_habit_is_biased_and_left_safe(habit):
    with dac_lab() as lab, behind(lab, "main", HABITS[habit]) as (setup, _):
        check_bias(lab, setup)


def test_blocks_pass_an_echo_and_a_prompt_both_ways():
    with emulate(load_setup("desk", ["emulator.board=controller"]), timeout_s=1) as lab:
        with behind(lab, "main", HABITS["echo and prompt"]) as (setup, _), open_bench(setup) as bench:
            bench.boards["main"].store(0, CODES)
            bench.boards["main"].select(0)
            assert bench.boards["main"].read_back().tolist() == CODES.tolist()


def reset_by_two(data):
    if data.count(b"\n") > 1:
        raise ConnectionResetError
    return data


@pytest.mark.parametrize(
    "arrive",
    [
        reset_by_two,
        lambda data: b"".join(data.partition(b"\n")[:2]),
        lambda data: data.replace(b"\n", b" ").replace(b"\r", b"\n"),
    ],
    ids=["resets at two commands", "hears the first command alone", "needs CR"],
)
def test_the_link_finds_out_how_to_send(arrive):
    with dac_lab() as lab, behind(lab, "main", arrive=arrive) as (setup, _):
        check_bias(lab, setup)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_serial_reply_may_end_in_cr(monkeypatch):
    monkeypatch.setattr(Faults, "spoil", lambda _self, _kind, reply: reply + b"\r")
    with emulate(load_setup("desk", ["emulator.board=scpi-dac", "emulator.serial=true"])) as lab:
        check_bias(lab, lab.setup)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_serial_port_is_configured_only_while_it_opens(monkeypatch):
    settings, configure = [], serial.Serial._reconfigure_port

    def counted(port, **options):
        settings.append(port.name)
        configure(port, **options)

    monkeypatch.setattr(serial.Serial, "_reconfigure_port", counted)
    keys = ["emulator.board=controller", "emulator.analyzer=nanovna", "emulator.serial=true"]
    with emulate(load_setup("desk", keys)) as lab, open_bench(lab.setup) as bench:
        assert len(set(settings)) == 2
        settings.clear()
        bench.boards["main"].store(0, CODES)
        bench.boards["main"].select(0)
        assert bench.boards["main"].read_back().tolist() == CODES.tolist()
        bench.analyzers["main"].measure(1e9)
        assert len(settings) == 0


def test_doctor_quotes_chatter_that_the_link_cannot_skip():
    with dac_lab() as lab, behind(lab, "main", lambda _, reply: reply + b"+OK\n") as (setup, _):
        (fault,) = [finding for finding in diagnose(setup) if not finding.ok]
    assert "'+OK'" in fault.detail


def test_a_wrong_read_back_is_named_and_not_called_the_safe_state():
    with dac_lab() as lab, behind(lab, "main", read_back_as(b"%.6f\n", 0.9)) as (setup, _), open_bench(setup) as bench:
        bench.boards["main"].store(0, np.full(21, 4095))
        bench.boards["main"].select(0)
        with pytest.raises(CaptureError, match=r"read-back SOUR:VOLT\? \(@1\) is 9 V, not 10 V"):
            bench.boards["main"].active_slot()


@pytest.mark.parametrize(
    ("reply", "expected"), [("1.25", (1.25, 0.01)), ("+1.250E+1V", (12.5, 0.01)), ("-12 mV", (-0.012, 0.001))]
)
def test_a_voltage_comes_with_its_last_digit(reply, expected):
    assert voltage(reply) == pytest.approx(expected)


@pytest.mark.parametrize("reply", ["9.91E37", "+9.9E+37", "-9.90000000E+037", "9.909999e37"])
def test_a_marker_is_no_number(reply):
    for parse in (number, voltage):
        with pytest.raises(ValueError, match="no value"):
            parse(reply)


def spoilt_matrix(spoil):
    return lambda message, reply: spoil(reply) if b"SNP:PORTS?" in message else reply


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda reply: reply[:-9] + np.float64(9.91e37).tobytes() + b"\n", "no value"),
        (lambda reply: reply[:-41] + bytes(32) + reply[-41:], "longer than its header"),
        (lambda reply: reply[:-1] + b"\n1234567\n", "longer than its header"),
    ],
)
def test_a_block_that_is_wrong_in_every_copy_is_refused(spoil, cause, monkeypatch):
    receive = _transport.SocketTransport.receive

    def no_more_than_asked(self, count, deadline):
        """The worst case, in which surplus bytes are late."""
        self._socket.settimeout(1)
        return self._socket.recv(count) if count else receive(self, count, deadline)

    monkeypatch.setattr(_transport.SocketTransport, "receive", no_more_than_asked)
    with emulate(load_setup("desk")) as lab, behind(lab, "analyzer", spoilt_matrix(spoil)) as (setup, _):
        with open_bench(setup) as bench, pytest.raises(InstrumentError, match=cause):
            bench.analyzers["main"].measure(1e9)


def test_the_identity_can_be_asked_for():
    with dac_lab() as lab, Link(lab.setup.instruments["analyzer"]["address"]) as link:
        assert link.query("*idn?") == link.query("*IDN?", twice=True) == link.identity
        assert link.recoveries == 0


@pytest.mark.parametrize("front", [HiSlip, Vxi11])
def test_a_dropped_bus_link_is_mended_and_the_board_left_safe(front):
    drops = []

    def drop(message, reply):
        if drops and b"volt?" in message:
            raise drops.pop()
        return reply

    with emulate(load_setup("desk"), timeout_s=0.3) as lab, behind(lab, "main", drop, front) as (setup, _):
        with open_bench(setup) as bench:
            station = BaseStation(setup, bench)
            drops.append(ConnectionResetError)
            assert station.run_block().retries == 0
            assert (drops, is_safe(lab)) == ([], False)
            drops.append(ConnectionResetError)
        assert (drops, is_safe(lab)) == ([], True)


@pytest.mark.parametrize("front", [HiSlip, Vxi11])
def test_a_bus_reads_a_block_of_line_feeds_in_few_calls_and_sees_an_overrun(front):
    blocks = {b"GOOD?": b"#6200000" + b"\n" * 200_001, b"LONG?": b"#565529" + b"x" * 65_540 + b"\n"}
    with dac_lab() as lab, behind(lab, "main", blocks.get, front) as (setup, server):
        for query in blocks:
            device(lab, "main").on(f":{query.decode()}", lambda: "")
        with Link(setup.instruments["main"]["address"]) as link:
            assert link.query_block("GOOD?", bytes) == b"\n" * 200_000
            assert server.reads < 10
            with pytest.raises(InstrumentError, match="longer than its header"):
                link.query_block("LONG?", bytes)


@pytest.mark.parametrize("error", [RuntimeError, AssertionError, KeyError, EOFError])
def test_any_exception_of_a_back_end_is_a_link_fault(error, monkeypatch):
    with dac_lab() as lab, behind(lab, "main", front=HiSlip) as (setup, _):
        with Link(setup.instruments["main"]["address"]) as link:

            def fail(*_):
                monkeypatch.undo()
                raise error

            monkeypatch.setattr(link._reader.transport._resource.visalib, "read", fail)
            assert (link.query("*OPC?"), link.recoveries) == ("1", 1)


def test_usb_without_its_library_names_the_extra(monkeypatch):
    import pyvisa

    pyvisa.ResourceManager("@py")
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda *_, **__: pytest.fail("it searched the bus"))
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"milac-hw\[usb\]"):
        Link("USB0::0x2A8D::0x1766::MY1::INSTR")
