"""Where the users' antennas are cabled on an analyzer's bench. The sounder, a switch and the firmware must agree."""

from collections.abc import Mapping
from typing import Any

import attrs

from milac_hw._errors import InputError
from milac_hw._keys import key, structure
from milac_hw.control._design import Design


@attrs.frozen(kw_only=True)
class SounderOptions:
    """The main board's analyzer, in place of all sources and receivers. It has no address of its own."""

    user_ports: tuple[int, ...] | None = key(
        None,
        "Each user's port on the switch, or on the analyzer if there is no switch. If unset, they follow the "
        "board's ports.",
        low=1,
    )


def user_ports(design: Design, options: Mapping[str, Mapping[str, Any]]) -> list[int]:
    """From 0, on the switch or the analyzer. `options` are those of each role's driver."""
    topology, users = design.stages[design.routes[0].tuned].model.topology, design.users
    table = {name: value for name, value in options.get("sounder", {}).items() if name != "driver"}
    stated = structure(SounderOptions, table, "instruments.sounder").user_ports
    ports = list(range(topology.ports, topology.ports + users)) if stated is None else [port - 1 for port in stated]
    if {len(ports), len(set(ports))} != {users} or min(ports) < topology.inputs:
        raise InputError(
            f"instruments.sounder.user_ports must list {users} different ports above {topology.inputs}, "
            "since the board's inputs have the first ones"
        )
    return ports
