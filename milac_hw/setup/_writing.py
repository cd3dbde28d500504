"""A setup file to start from."""

from pathlib import Path

from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing, write_text
from milac_hw.setup._builder import stages_in_setup
from milac_hw.setup._loading import to_toml
from milac_hw.setup._schema import Setup, check_setup

_INSTRUMENTS = """
# 900 MHz is licensed nearly everywhere. Before you connect antennas, choose a carrier as docs/lab.md says.

# The board's controller: milac firmware writes its program.
# python -m serial.tools.list_ports -v lists the ports: COM3 or the like on Windows, /dev/ttyACM0 on Linux.
[instruments.main]
driver = "milac-board"
address = "COM3"

# The driver is ena, copper-mountain, pna, znb or librevna. A nanovna has a serial port for its address, takes
# averages = 100 in place of bandwidth_hz, and needs milac calibrate-analyzer.
[instruments.analyzer]
driver = "ena"
address = "TCPIP::192.0.2.10::5025::SOCKET"
ports = 2
bandwidth_hz = 10

# On the controller's own pins. The other drivers are mini-circuits and scpi-switch.
[instruments.switch]
driver = "milac-switch"

# The analyzer stands in for all sources and receivers. The users' antennas are on the switch's ports {after}.
# If you move the cables from the board's outputs to the users by hand, set user_ports = {moved}.
[instruments.sounder]
driver = "sounder"
"""
_RADIOS = """
# A bench with two software radios. Set the addresses, and measure the full scales as docs/radios.md says.
[instruments.main]
driver = "milac-board"
address = "/dev/ttyACM0"

[instruments.analyzer]
driver = "ena"
address = "TCPIP::192.0.2.10::5025::SOCKET"
ports = 2

# The base station's radio, which is its uplink receiver too.
[instruments.downlink_source]
driver = "ad9361"
address = "ip:192.0.2.11"
transmit_full_scale_dbm = 3
receive_full_scale_dbm = 20

# The users' radio, which is their downlink receiver too.
[instruments.uplink_source]
driver = "ad9361"
address = "ip:192.0.2.12"
transmit_full_scale_dbm = 3
receive_full_scale_dbm = 20
"""


def instruments_to_start_from(setup: Setup) -> str:
    """The tables of a bench with an analyzer or with radios, for a setup that describes one and has none yet."""
    if setup.emulator.signals == "radio" and not setup.instruments:
        return _RADIOS
    stages = stages_in_setup(setup) if setup.emulator.signals == "analyzer" and not setup.instruments else {}
    if "main" not in stages:
        return ""
    topology, users = stages["main"].model.topology, range(1, setup.system.users + 1)
    return _INSTRUMENTS.format(after=[topology.ports + n for n in users], moved=[topology.inputs + n for n in users])


def write_setup(setup: Setup, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a setup as a TOML file that lists and explains every key, as `milac init` does.

    Args:
        setup: What to write. If it describes an analyzer's bench and has no instruments yet, as `desk-vna` does,
            the file ends with their tables, in which the addresses must then be set.
        path: The file.
        overwrite: Whether a file that exists may be replaced.
    """
    check_setup(setup, "write_setup")
    refuse_existing(Path(path), overwrite)
    write_text(Path(path), to_toml(setup, commented=True) + instruments_to_start_from(setup))
