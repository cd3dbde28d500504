"""A board as its user draws it, part by part."""

import copy
import math
import numbers
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._limits import MAX_ANTENNAS
from milac_hw._parts import Part, kind_of
from milac_hw.circuits._cells import Branch, CellLaw
from milac_hw.circuits._copper import Copper, Lines, Substrate
from milac_hw.circuits._switches import Throw

_GROUND = "ground"
_NEPERS_PER_DB = math.log(10) / 20
# Half a wave of a lossless line has no admittance matrix. Two unequal pieces of it are never both so long.
_LOSSLESS_NEPERS, _GOLDEN = 1e-6, (3 - math.sqrt(5)) / 2


def _number(name: str, value: Any, low: float = 0.0, *, strictly: bool = True, finite: bool = True) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {kind_of(value)}")
    if not (float(value) > low if strictly else float(value) >= low) or (finite and math.isinf(value)):
        bound = f"above {low:g}" if strictly else f"at least {low:g}"
        raise InputError(f"{name} must be {'finite and ' * finite}{bound}, not {value}")
    return float(value)


def _port_names(given: int | Sequence[Hashable], what: str, prefix: str) -> tuple[Hashable, ...]:
    if isinstance(given, int | np.integer) and 1 <= given <= MAX_ANTENNAS:
        return tuple(f"{prefix}{port}" for port in range(1, int(given) + 1))
    if not isinstance(given, list | tuple) or not 1 <= len(given) <= MAX_ANTENNAS:
        raise InputError(f"{what} must be a number from 1 to {MAX_ANTENNAS}, or a list of names, not {given!r}")
    return tuple(given)


class Drawn(NamedTuple):
    """A finished netlist. Cell c follows `laws[kinds[c]]`, and obeys code number `controls[c]`."""

    copper: Copper
    laws: Sequence[CellLaw]
    kinds: Array
    controls: Array


class Netlist:
    """Any circuit as a board. Add its parts, and give it to a `Design` or to a `NetlistBoard`.

    A node is made by naming it, with a text, a number or a tuple. "ground" is the ground, and None is an end that is
    left open. Each cell and each switch takes one code of a configuration, in the order in which they were added.

    Args:
        inputs: How many ports face the RF chains, or their nodes' names. They are "in1" and so on by default.
        outputs: The same for the ports that face the antennas, which are "out1" and so on.
        frequency_hz: The carrier, at which each Q, loss and electrical length holds.
        permittivity, loss_tangent, height_m: Those of the substrate of its lines.

    Example:
        >>> net = Netlist(inputs=1, outputs=2, frequency_hz=1e9)
        >>> net.switch("in1", ["out1", "long"])
        0
        >>> net.line("long", "out2", degrees=90)
        >>> NetlistBoard(net).to_network(np.array([1])).s.shape
        (1, 3, 3)
    """

    def __init__(
        self,
        inputs: int | Sequence[Hashable],
        outputs: int | Sequence[Hashable],
        frequency_hz: float = 1e9,
        *,
        permittivity: float = 3.55,
        loss_tangent: float = 0.0027,
        height_m: float = 0.508e-3,
    ) -> None:
        self.inputs, self.outputs = _port_names(inputs, "inputs", "in"), _port_names(outputs, "outputs", "out")
        self.frequency_hz = _number("frequency_hz", frequency_hz)
        self._substrate = Substrate(
            _number("permittivity", permittivity, 1, strictly=False),
            _number("loss_tangent", loss_tangent, strictly=False),
            _number("height_m", height_m),
        )
        self._numbers: dict[Hashable, int] = {}
        self._open: set[int] = set()
        self._lines: list[tuple[float, ...]] = []
        self._parts: list[tuple[float, ...]] = []
        self._networks: list[tuple[Array, Any]] = []
        self._cells: list[tuple[int, int, int, int]] = []
        self._laws: dict[Hashable, tuple[int, CellLaw]] = {}
        self._controls: list[tuple[str, Hashable]] = []
        for place, name in enumerate((*self.inputs, *self.outputs)):
            if name is None or name == _GROUND or self._nodes(name) != [place]:
                raise InputError(f"each port needs a name of its own, which {name!r} is not")

    def _nodes(self, *names: Hashable) -> list[int]:
        """The ground is −1. It checks first, so that a part which is refused leaves nothing behind."""
        for place, name in enumerate(names):
            if not isinstance(name, Hashable):
                raise InputError(f"a node's name must be a text, a number or a tuple, not {kind_of(name)}")
            if name is not None and place and name == names[0]:
                raise InputError(f"this part has both its ends on the node {name!r}")
        found = []
        for name in names:
            if name is None:
                self._open.add(len(self._numbers))
                name = ("open end", len(self._numbers))
            found.append(-1 if name == _GROUND else self._numbers.setdefault(name, len(self._numbers)))
        return found

    @staticmethod
    def _pair(first: int, second: int) -> tuple[int, int]:
        return (max(first, second),) * 2 if min(first, second) < 0 else (first, second)

    def _part(self, first: Hashable, second: Hashable, ohm: float, henry: float = 0, per_farad: float = 0) -> None:
        self._parts.append((*self._pair(*self._nodes(first, second)), ohm, henry, per_farad))

    def _off_ground(self, node: int) -> int:
        """Lines and networks are measured against the ground, so a microhm shorts them."""
        if node < 0:
            self._part(shorted := ("short", len(self._numbers)), _GROUND, 1e-6)
            return self._numbers[shorted]
        return node

    def resistor(self, first: Hashable, second: Hashable, ohm: float) -> None:
        """A resistor of so many `ohm` between the nodes `first` and `second`."""
        self._part(first, second, _number("ohm", ohm))

    def inductor(self, first: Hashable, second: Hashable, henry: float, q: float = math.inf) -> None:
        """An inductor of so many `henry` between the nodes `first` and `second`. A series resistor gives it its `q`."""
        reactance = 2 * math.pi * self.frequency_hz * _number("henry", henry)
        self._part(first, second, reactance / _number("q", q, finite=False), henry)

    def capacitor(self, first: Hashable, second: Hashable, farad: float, q: float = math.inf) -> None:
        """A capacitor of so many `farad` between the nodes `first` and `second`. A series resistor gives it its `q`."""
        reactance = 1 / (2 * math.pi * self.frequency_hz * _number("farad", farad))
        self._part(first, second, reactance / _number("q", q, finite=False), 0, 1 / farad)

    def degrees(self, length_m: float, ohm: float = 50.0) -> float:
        """The electrical length at the carrier of a microstrip of `length_m`, whose impedance is `ohm`."""
        per_metre = self._substrate.microstrip(_number("ohm", ohm), self.frequency_hz)[0]
        return 360 * self.frequency_hz * per_metre * _number("length_m", length_m)

    def line(
        self, first: Hashable, second: Hashable, degrees: float, ohm: float = 50.0, loss_db: float | None = None
    ) -> None:
        """A transmission line between the nodes `first` and `second`.

        Args:
            first, second: Its ends.
            degrees: Its electrical length at the carrier.
            ohm: Its impedance.
            loss_db: Its loss at the carrier. If unset, it is that of a microstrip on the substrate.
        """
        length_m = _number("degrees", degrees) / self.degrees(1, ohm)
        values = length_m * np.array(self._substrate.microstrip(ohm, self.frequency_hz))
        if loss_db is not None:
            values[1:] = _NEPERS_PER_DB * _number("loss_db", loss_db, strictly=False), 0
        start, end = map(self._off_ground, self._nodes(first, second))
        if values[1:].sum() < _LOSSLESS_NEPERS:
            (middle,) = self._nodes(("inside a line", len(self._numbers)))
            self._lines.append((start, middle, ohm, *(_GOLDEN * values)))
            start, values = middle, (1 - _GOLDEN) * values
        self._lines.append((start, end, ohm, *values))

    def network(self, nodes: Sequence[Hashable], network: Any) -> None:
        """A `network` from scikit-rf, with each of its ports between one of the `nodes` and the ground."""
        if np.ndim(getattr(network, "s", 0)) != 3:
            raise InputError(f"network must be a skrf.Network, not {kind_of(network)}")
        if isinstance(nodes, str) or len(nodes) != network.s.shape[1]:
            raise InputError(f"the network has {network.s.shape[1]} ports, so it needs a list of as many nodes")
        self._networks.append((np.array([self._off_ground(own) for own in self._nodes(*nodes)]), network))

    def _control(self, kind: tuple[str, Hashable], control: int | None) -> int:
        if control is None:
            return len(self._controls)
        if not isinstance(control, numbers.Integral) or not 0 <= control < len(self._controls):
            raise InputError(f"control must be a number that cell or switch has returned, not {control!r}")
        if self._controls[control] != kind:
            raise InputError(f"control {control} sets a {self._controls[control][0]} of another kind")
        return int(control)

    def _add(self, pair: tuple[int, int], key: Hashable, law: CellLaw, control: int) -> None:
        self._cells.append((*pair, self._laws.setdefault(key, (len(self._laws), law))[0], control))

    def cell(self, first: Hashable, second: Hashable, law: CellLaw, control: int | None = None) -> int:
        """A tunable cell between the nodes `first` and `second`.

        Args:
            first, second: Its ends.
            law: How its circuit follows its code, such as a `Varactor`.
            control: What an earlier cell of the same kind returned, if both obey one code.

        Returns:
            The place of its code in a configuration.
        """
        if not isinstance(law, CellLaw):
            raise InputError(f"law must be a cell, such as a Varactor, not {kind_of(law)}")
        key, law = repr(law) if isinstance(law, Part) else law, law.on_board(self.frequency_hz)
        control = self._control(("cell", key), control)
        self._add(self._pair(*self._nodes(first, second)), key, law, control)
        self._controls[control : control + 1] = [("cell", key)]
        return control

    def switch(
        self,
        pole: Hashable,
        throws: Sequence[Hashable],
        on_ohm: float = 1.0,
        off_f: float = 270e-15,
        *,
        iip3_dbm: float | None = None,
        control: int | None = None,
    ) -> int:
        """A switch that joins the node `pole` to one of the nodes `throws`.

        Args:
            pole, throws: Its pins. The lowest code closes the first throw.
            on_ohm: The resistance of the closed throw.
            off_f: The capacitance across each throw.
            iip3_dbm: Its third-order intercept point in a 50 Ω line, from which a run finds the linear range.
            control: What an earlier switch with as many throws returned, if both obey one code.

        Returns:
            The place of its code in a configuration.
        """
        if not isinstance(throws, list | tuple) or len(throws) < 2:
            raise InputError("throws must be a list of two or more nodes; None is a throw that is left open")
        intercept = None if iip3_dbm is None else _number("iip3_dbm", iip3_dbm, -100)
        values = _number("on_ohm", on_ohm), _number("off_f", off_f, strictly=False), intercept
        control = self._control(("switch", len(throws)), control)
        common, *pins = self._nodes(pole, *throws)
        for place, (pin, name) in enumerate(zip(pins, throws, strict=True)):
            if name is None:  # so that its node never floats
                self._parts.append((pin, pin, 1e9, 0, 0))
            key = len(throws) - 1, place, *values
            self._add(self._pair(common, pin), key, self._laws[key][1] if key in self._laws else Throw(*key), control)
        self._controls[control : control + 1] = [("switch", len(throws))]
        return control

    def __deepcopy__(self, _: object) -> "Netlist":
        """Its parts never change, so only what holds them is copied."""
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(own) for name, own in vars(self).items()})
        return twin

    def __repr__(self) -> str:
        counts = Counter(kind for kind, _ in self._controls)
        fixed = len(self._lines) + len(self._parts) + len(self._networks)
        return (
            f"<Netlist of {len(self.inputs)} inputs, {len(self.outputs)} outputs, {len(self._numbers)} nodes, {fixed} "
            f"fixed parts, and codes for {counts['cell']} cells and {counts['switch']} switches>"
        )


def _check_joins(net: Netlist, copper: Copper) -> None:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    chained = [np.column_stack([nodes, np.roll(nodes, 1)]) for nodes, _ in copper.networks]
    pairs = np.concatenate([copper.lines.nodes, copper.part_nodes, copper.cell_nodes])
    pins = np.concatenate([pairs[:, 0], pairs[pairs[:, 0] != pairs[:, 1], 1], *(own[:, 0] for own in chained)])
    pairs, count, inputs = np.concatenate([pairs, *chained]), len(copper.names), len(net.inputs)
    piece = connected_components(coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count)), directed=False)[1]
    sides = piece[:inputs], piece[inputs : copper.connectors]
    for port in np.flatnonzero(~np.r_[np.isin(*sides), np.isin(*sides[::-1])]).tolist():
        other = "an output" if port < inputs else "an input"
        raise InputError(f"the port {copper.names[port]} is unused: no part leads from it to {other}")
    for node in np.flatnonzero(~np.isin(piece, sides[0])).tolist():
        raise InputError(f"the node {copper.names[node]} floats: no part leads from it to a port")
    for node in set(np.flatnonzero(np.bincount(pins) == 1).tolist()) - net._open - set(range(copper.connectors)):
        raise InputError(
            f"the node {copper.names[node]} floats: only one part ends there; check its spelling, or write None for "
            "an end that is left open"
        )


def unchecked_copper(net: Netlist) -> Copper:
    """A copy, which later parts do not change. Its networks are still as the user gave them."""
    lines, parts = np.array(net._lines).reshape(-1, 6), np.array(net._parts).reshape(-1, 5)
    return Copper(
        net.frequency_hz,
        len(net.inputs) + len(net.outputs),
        Lines(lines[:, :2].astype(int), *lines[:, 2:].T),
        parts[:, :2].astype(int),
        Branch(*parts[:, 2:].T),
        np.array(net._cells, int).reshape(-1, 4)[:, :2],
        np.zeros((0, 2), int),
        tuple(net._networks),
        tuple(map(repr, net._numbers)),
    )


def drawn(net: Netlist) -> Drawn:
    _check_joins(net, copper := unchecked_copper(net))
    if not net._cells:
        raise InputError("it has no cell and no switch; give a circuit that is never set as a skrf.Network")
    return Drawn(copper, [law for _, law in net._laws.values()], *np.array(net._cells)[:, 2:].T)
