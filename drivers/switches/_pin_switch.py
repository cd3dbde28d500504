"""A switch matrix on the pins of the board's own controller."""

import time
from collections.abc import Sequence

import attrs

from milac_hw._errors import InputError, InstrumentError
from milac_hw._keys import key
from milac_hw.devices._capabilities import Switch
from milac_hw.drivers.boards._controller import ControllerBoard
from milac_hw.drivers.link._site import Site, board_in
from milac_hw.drivers.link._wire import integer
from milac_hw.drivers.switches._switch import check_ports, switch_ports


@attrs.frozen(kw_only=True)
class PinSwitchOptions:
    """A switch for a 2-port analyzer, on the controller's pins. It has no address of its own."""

    settling_s: float = key(0.001, "The time that the switches are given to settle.", low=0, high=60)


class PinSwitch(Switch):
    def __init__(self, site: Site) -> None:
        self._settling_s, self._ports = site.options(PinSwitchOptions).settling_s, switch_ports(site)
        board = site.peer(board_in(site.role))
        if not isinstance(board, ControllerBoard) or board.version < 2:
            raise InputError(f'instruments.{site.role} needs a board with driver = "milac-board", of version 2')
        self._board, self._link = board, board.link
        if (found := self._link.query("ROUT:COUN?", integer, twice=True)) < self._ports:
            raise InstrumentError(
                f"{self._link.name} switches {found} ports, and this setup needs {self._ports}; "
                "write its firmware again with milac firmware"
            )

    @property
    def identity(self) -> str:
        return f"switch of {self._board.identity}"

    def connect(self, board_ports: Sequence[int]) -> None:
        check_ports(board_ports, self._ports)
        if len(board_ports) != 2:
            raise InputError("the controller's switch serves two analyzer ports; give the analyzer ports = 2")
        path = ",".join(str(int(port) + 1) for port in board_ports)
        self._board.route = [f"ROUT:PATH {path}"]
        self._link.write(*self._board.route)
        time.sleep(self._settling_s)
        if (found := self._link.query("ROUT:PATH?", twice=True)) != path:
            raise InstrumentError(f"{self._link.name}: its switch is on ports {found}, not {path}")
