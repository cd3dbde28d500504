"""Any SCPI switch matrix, through command templates."""

import time
from collections.abc import Sequence

import attrs

from milac_hw._errors import InputError, InstrumentError
from milac_hw._keys import key
from milac_hw.control._user_ports import user_ports
from milac_hw.devices._capabilities import Switch
from milac_hw.drivers.link._site import Linked, LinkOptions, Site, board_model, check_template
from milac_hw.drivers.link._wire import flag


@attrs.frozen(kw_only=True)
class SwitchOptions(LinkOptions):
    """Any SCPI switch matrix. Ports count from 1."""

    open_command: str = key(
        attrs.NOTHING, "The command that opens every path. The board's ports must then end in 50 Ω."
    )
    close_command: str = key(attrs.NOTHING, "The command that joins {analyzer_port} to {board_port}.")
    query_command: str | None = key(None, "The query that answers 1 if {analyzer_port} is joined to {board_port}.")
    error_query: str = key(
        "SYST:ERR?", 'The query for the error queue. Use "*ESR?" if there is no queue, or "*OPC?" if there is neither.'
    )
    settling_s: float = key(0.02, "The time that the relays are given to settle.", low=0, high=60)


def switch_ports(site: Site) -> int:
    """The board's ports, and after them any that a sounder's users have."""
    sounded = site.role == "switch" and "sounder" in site.tables
    return max(
        [
            board_model(site).topology.ports,
            *(port + 1 for port in (user_ports(site.design, site.tables) if sounded else ())),
        ]
    )


def check_ports(board_ports: Sequence[int], count: int) -> None:
    if len(set(board_ports)) != len(board_ports) or not all(0 <= port < count for port in board_ports):
        raise InputError(f"cannot connect {list(board_ports)}: need different ports from 0 to {count - 1}")


class ScpiSwitch(Linked, Switch):
    def __init__(self, site: Site) -> None:
        self._options = options = site.options(SwitchOptions)
        self._ports = switch_ports(site)
        for name in ("close_command", "query_command"):
            if (template := getattr(options, name)) is not None:
                check_template(site, name, template, {"analyzer_port": 1, "board_port": 1})
        super().__init__(options, [site.connect(options, error_query=options.error_query)])

    def connect(self, board_ports: Sequence[int]) -> None:
        check_ports(board_ports, self._ports)
        options = self._options
        paths = [{"analyzer_port": index, "board_port": int(port) + 1} for index, port in enumerate(board_ports, 1)]
        self.link.write(options.open_command, *(options.close_command.format(**path) for path in paths))
        time.sleep(options.settling_s)
        for query in [options.query_command.format(**path) for path in paths] if options.query_command else ():
            if not self.link.query(query, flag, twice=True):
                raise InstrumentError(f"{self.link.name}: {query} shows that the path did not close")
        self.link.check_errors()
