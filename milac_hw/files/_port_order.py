"""A field solver's file with its ports in the order that the models need, and an account of which went where."""

import functools
import logging
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._remarks import ASSUMPTION, Remark, notice
from milac_hw.circuits._topology import Topology
from milac_hw.files._port_names import array_order, board_order
from milac_hw.files._touchstone import Touchstone

_MOST_SHOWN = 36


@attrs.frozen(eq=False)
class Reordered(Touchstone):
    """`places` says where each port stood in the file, from 0."""

    places: tuple[int, ...] = ()


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger("milac_hw.planning").warning(message)


def _reordered(file: Touchstone, places: list[int]) -> Reordered:
    names, s = tuple(file.port_names[place] for place in places if file.port_names), file.s
    if places != sorted(places):
        s = s[:, np.array(places)[:, None], places]
        shown = ", ".join(names[:_MOST_SHOWN]) + ("…" if len(names) > _MOST_SHOWN else "")
        _warn_once(text := f"the ports of {file.source} are taken by their names, in this order: {shown}")
        notice(Remark("port-order", text, ASSUMPTION))
    return Reordered(file.frequency_hz, s, file.source, names, file.reference, tuple(places))


def _unclear(file: Touchstone, cause: InputError, example: str) -> InputError:
    return InputError(
        f"the names of the ports in {file.source} do not tell their order: {cause}. Name them {example}, in the solver "
        "or in the file's comments. If the file is in that order already, you can delete those comments instead."
    )


def in_board_order(file: Touchstone, topology: Topology, wiring: Array) -> Touchstone:
    """The inputs, the outputs, and then the cells in the order of their codes. Ports without names stay in place."""
    if not any(file.port_names):
        return _reordered(file, list(range(file.s.shape[1])))
    try:
        return _reordered(file, board_order(file.port_names, topology, wiring))
    except InputError as error:
        example = f"in1 to in{topology.inputs}, out1 to out{topology.outputs} and cell1 to cell{len(wiring)}"
        raise _unclear(file, error, example) from None


def in_array_order(file: Touchstone) -> Touchstone:
    if not file.port_names:
        return file
    try:
        return _reordered(file, array_order(file.port_names))
    except InputError as error:
        raise _unclear(file, error, f"ant1 to ant{len(file.port_names)}") from None


def port_lines(ports: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """What `taken_ports` gives, as labelled lines."""
    lines = []
    for role in ("input", "output", "cell"):
        own, label = [port for port in ports if port["role"] == role], role.capitalize()
        if not any(port["name"] for port in own):
            span = f"ports {own[0]['port']} to {own[-1]['port']} of the file, in order, since they have no names"
            lines.append((f"{label}s", span))
            continue
        lines += [(f"{label} {port['which']}", f"port {port['port']}, {port['name']}") for port in own[:_MOST_SHOWN]]
        if len(own) > _MOST_SHOWN:
            lines.append((f"Other {role}s", f"--json lists the remaining {len(own) - _MOST_SHOWN}"))
    return lines
