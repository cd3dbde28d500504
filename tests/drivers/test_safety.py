"""Every way out leaves the lab safe, and one process has it at a time."""

import contextlib
import logging
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from fronts import behind, device, is_safe

from milac_hw import BaseStation, InstrumentError, load_setup, open_bench
from milac_hw.drivers import traffic_log
from milac_hw.drivers.link._locks import instrument_key
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
from support import milac, milac_json

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
SCRIPT = """
import ctypes, logging, os, sys, threading, time, types
from milac_hw import BaseStation, load_setup, open_bench

logging.getLogger("milac_hw.control").disabled = True  # it warns that there is no calibration

def work(then):
    setup = load_setup("lab.toml")
    with open_bench(setup) as bench:
        BaseStation(setup, bench).run_block()
        print("biased", flush=True)
        then()
"""


@pytest.fixture
def lab():
    with emulate(load_setup("desk")) as served:
        Path("lab.toml").write_text(to_toml(served.setup), encoding="utf-8")
        yield served


@contextlib.contextmanager
def users_script(ending):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", SCRIPT + ending], text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "biased\n", process.stderr.read()
            yield process
        finally:
            process.kill()


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1"])
@pytest.mark.parametrize("first", [True, False], ids=["twice", "in the clean-up"])
def test_a_signal_never_cuts_the_safe_state_short(lab, name, first):
    number, closing = getattr(signal, name), []
    usual = signal.default_int_handler if name == "SIGINT" else signal.SIG_DFL

    def signal_at_each_message(_message, reply):
        if closing and signal.getsignal(number) != usual:
            os.kill(os.getpid(), number)
        return reply

    def work(setup):
        with open_bench(setup) as bench:
            BaseStation(setup, bench).run_block()
            assert not is_safe(lab)
            assert signal.getsignal(number) != usual
            closing.append(True)
            if first:
                signal.raise_signal(number)

    before = signal.signal(number, usual)
    try:
        with behind(lab, "main", signal_at_each_message) as (setup, _):
            with pytest.raises(KeyboardInterrupt if name == "SIGINT" else SystemExit):
                work(setup)
        assert is_safe(lab)
        assert signal.getsignal(number) == usual
    finally:
        signal.signal(number, before)


def test_a_driver_that_crashes_leaves_nothing_else_on(lab):
    def work():
        with open_bench(lab.setup) as bench:
            BaseStation(lab.setup, bench).run_block()
            bench.boards["spare"] = type("Broken", (), {"safe": lambda _: 1 / 0})()

    with pytest.raises(InstrumentError, match="board spare may still be biased: division"):
        work()
    assert is_safe(lab)


def test_a_bench_that_a_daemon_thread_holds_is_made_safe_at_exit(lab):
    ending = "threading.Thread(target=work, args=(threading.Event().wait,), daemon=True).start(); input()"
    with users_script(ending) as process:
        assert not is_safe(lab)
        assert process.communicate("\n") == ("", "")
    assert is_safe(lab)


def test_a_closed_windows_console_makes_a_blocked_script_safe(lab):
    ending = """
from milac_hw import _interrupts
import pyvisa, serial
_interrupts._UNWIND_S, handlers = 0.05, []
kernel32 = types.SimpleNamespace(SetConsoleCtrlHandler=lambda handler, _: handlers.append(handler))
pyvisa.ResourceManager("@py")
ctypes.windll, ctypes.WINFUNCTYPE = types.SimpleNamespace(kernel32=kernel32), ctypes.CFUNCTYPE

def console():
    input()
    handlers[0](2)
    os._exit(7)

threading.Thread(target=console).start()
work(lambda: time.sleep(600))
"""
    with users_script(ending) as process:
        assert not is_safe(lab)
        assert (process.communicate("\n")[1], process.returncode) == ("", 7)
    assert is_safe(lab)


def test_a_second_process_is_refused_until_the_first_dies_and_doctor_cleans_up(lab, caplog):
    with users_script("work(input)") as process, caplog.at_level(logging.DEBUG, "milac_hw.traffic"):
        addresses = {role: table["address"] for role, table in lab.setup.instruments.items()}
        with emulate(load_setup("desk")) as other:
            shared = {"instruments.analyzer.address": addresses["analyzer"].replace("TCPIP", "TCPIP0")}
            for setup in (lab.setup, load_setup(other.setup, shared)):
                with pytest.raises(InstrumentError, match=rf"in use by process {process.pid} "), open_bench(setup):
                    pass
        assert "in use by process" in milac("doctor", "lab.toml", "--make-safe", status=1).stdout
        assert caplog.messages == []
    assert "UNSAFE" in milac("doctor", "lab.toml", status=1).stdout
    report = milac_json("doctor", "lab.toml", status=1)
    assert (report["ok"], {item["ok"] for item in report["findings"]}) == (False, {True})
    found = {item["subject"]: item["unsafe"] for item in report["findings"] if item["unsafe"]}
    cells = (lab._rig.boards["main"].driven != 0).sum()
    assert found.keys() == {"main", "uplink_source", "downlink_source", "analyzer"}
    assert (found["main"], is_safe(lab)) == (f"the board is biased: {cells} cells are not in the safe state", False)
    assert "UNSAFE" not in milac("doctor", "lab.toml", "--make-safe").stdout
    assert (is_safe(lab), device(lab, "analyzer").execute(b"OUTP?")) == (True, b"0")


def test_spellings_of_one_address_share_a_lock():
    one = ["TCPIP::127.0.0.1::5025::SOCKET", "TCPIP0::localhost::INSTR", "TCPIP::127.0.0.1::hislip0::INSTR"]
    others = ["TCPIP::127.0.0.1::5026::SOCKET", "TCPIP::127.0.0.1::gpib0,5::INSTR", "ASRL3::INSTR"]
    assert len(set(map(instrument_key, one))) == 1
    assert len(set(map(instrument_key, one + others))) == 4
    assert instrument_key("ASRL3::INSTR") == instrument_key("ASRLCOM3::INSTR")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_ends_the_traffic_log_with_one_line(capsys):
    with traffic_log(Path("/dev/full")):
        for _ in range(3):
            logging.getLogger("milac_hw.traffic").debug("*IDN?")
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space left on device" in line


@pytest.mark.parametrize(
    "start", ["runpy.run_module('milac_hw', run_name='__main__')", "from milac_hw.cli import main; main()"]
)
def test_ctrl_c_during_the_imports_gives_no_traceback(start):
    code = f"""
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, given: event == "import" and given[0] == "numpy" and signal.raise_signal(signal.SIGINT))
{start}
"""
    done = subprocess.run([sys.executable, "-c", code, "run"], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (130, "interrupted\n")
