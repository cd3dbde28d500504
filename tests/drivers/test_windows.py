"""What can be said of Windows by standing in for it."""

import subprocess
import sys

import pytest
import serial

from milac_hw import load_setup
from milac_hw.drivers import diagnose
from milac_hw.drivers.link._locks import instrument_key
from milac_hw.simulator import emulate

SPELLINGS = ("COM12", "com12", "ASRL12::INSTR", "ASRLCOM12::INSTR", r"\\.\COM12")


@pytest.fixture
def com_ports(monkeypatch):
    """pyvisa-py behaves as on Windows, and only the ports listed here exist."""
    ports, real = {}, serial.serial_for_url

    def open_port(name, **options):
        if name not in ports:
            raise serial.SerialException(f"could not open port {name!r}")
        return real(ports[name], **options)

    monkeypatch.setattr("pyvisa_py.serial.IS_WIN", True)
    monkeypatch.setattr(serial, "serial_for_url", open_port)
    return ports


def test_every_spelling_of_a_com_port_reaches_the_board_and_a_wrong_one_says_how_to_find_it(com_ports):
    with emulate(load_setup("desk-vna", ["emulator.serial=true"])) as lab:
        com_ports["COM12"] = lab.setup.instruments["main"]["address"][4:-7]
        for address in SPELLINGS:
            assert all(item.ok for item in diagnose(load_setup(lab.setup, {"instruments.main.address": address})))
        faults = [item for item in diagnose(load_setup(lab.setup, {"instruments.main.address": "COM4"})) if not item.ok]
    assert len({instrument_key(address) for address in SPELLINGS}) == 1
    assert faults[0].subject == "main"
    assert "'COM4'" in faults[0].detail
    assert "python -m serial.tools.list_ports" in faults[0].detail


# pyserial is imported first, since it has a back end of its own for Windows.
_WITHOUT_POSIX = """
import os, signal, sys
import pyvisa_py, serial, subprocess
sys.modules.update(dict.fromkeys(["fcntl", "termios", "tty", "pty", "pwd", "grp", "resource"]))
for module, names in ((os, "fork openpty killpg setsid getuid ttyname mkfifo"), (signal, "SIGHUP SIGQUIT SIGUSR1 "
        "SIGUSR2 SIGALRM SIGXCPU SIGKILL SIGPIPE alarm pthread_sigmask setitimer")):
    for name in names.split():
        delattr(module, name)
from pathlib import Path
from milac_hw import InputError, load_setup
from milac_hw.cli._app import app
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
with emulate(load_setup("desk-vna", ["emulator.analyzer=nanovna", "training.learning_blocks=2"])) as lab:
    Path("lab.toml").write_text(to_toml(lab.setup))
    for line in ("init desk-vna", "firmware desk-vna.toml --out pico", "doctor lab.toml", "run lab.toml --blocks 1"):
        assert not app(line.split(), standalone_mode=False), line
try:
    emulate(load_setup("desk-vna", ["emulator.board=firmware"])).__enter__()
except InputError as error:
    print(error)
"""


def test_the_guides_commands_need_nothing_of_posix():
    done = subprocess.run([sys.executable, "-c", _WITHOUT_POSIX], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "Windows" in done.stdout.splitlines()[-1]
