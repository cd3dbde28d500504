"""The order of a file's ports, from their names. Solvers list ports by name or as they were drawn."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

import attrs

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.circuits._topology import Topology

_INPUTS = frozenset({"in", "input", "chain"})
_OUTPUTS = frozenset({"out", "output", "ant", "antenna"})
_CONNECTORS = _INPUTS | _OUTPUTS | {"sma", "conn", "connector", "coax"}
_CELLS = frozenset({"cell", "diode", "var", "varactor", "dtc"})
# HFSS adds the first mode or terminal to a port's name.
_SOLVER_SUFFIX = re.compile(r"(?::1|_t1)$")
# So few names may be in alphabetical order by chance.
_FEW_NAMES = 3


@attrs.frozen
class _Port:
    """The name "Cell_1_2a" has the `stem` ("cell",), the `numbers` (1, 2) and the `ending` "a"."""

    place: int
    name: str
    stem: tuple[str, ...]
    numbers: tuple[int, ...]
    ending: str

    @classmethod
    def named(cls, place: int, name: str) -> "_Port":
        text = _SOLVER_SUFFIX.sub("", name.lower())
        start, *rest = re.split(r"\d+", text)
        numbers = tuple(map(int, re.findall(r"\d+", text)))
        return cls(place, name, tuple(re.findall(r"[^\W_]+", start)), numbers, "".join(rest[-1:]))

    def is_one_of(self, words: Collection[str]) -> bool:
        return any(word in words for word in self.stem)

    @property
    def rank(self) -> tuple[tuple[int, ...], str]:
        return self.numbers, self.ending


def _listed(ports: Sequence[_Port]) -> str:
    return ", ".join(port.name for port in ports[:4]) + ("…" if len(ports) > 4 else "")


def _is_alphabetical(ports: Sequence[_Port]) -> bool:
    names = [port.name for port in ports]
    return names in (sorted(names), sorted(names, key=str.lower))


def _by_number(ports: list[_Port]) -> list[_Port]:
    """Other numbers than those of connectors and cells may be a drawing's, which the user has put in order."""
    families = defaultdict(list)
    for port in ports:
        families[port.stem].append(port)
    for family in families.values():
        ascending = sorted(family, key=lambda port: port.rank)
        if ascending == family:
            continue
        if len(families) == 1 and (family[0].is_one_of(_CONNECTORS | _CELLS) or _is_alphabetical(family)):
            return ascending
        raise InputError(f"{_listed(family)} are not in the order of their numbers, and either order may be meant")
    return ports


def _split(
    ports: list[_Port], count: int, words: tuple[Collection[str], Collection[str]], kinds: tuple[str, str]
) -> tuple[list[_Port], list[_Port]]:
    """`count` ports of the first kind, and the others: by the `words` for each kind, by their number, or by place."""
    sizes = Counter(port.stem for port in ports)
    if len(sizes) == 1:
        ports = _by_number(ports)
        return ports[:count], ports[count:]
    choices = [
        [port for port in ports if port.is_one_of(words[0])],
        [port for port in ports if not port.is_one_of(words[1])],
        [port for port in ports if len(sizes) == 2 and sizes[port.stem] == count],
        [port for port in ports if sizes[port.stem] != len(ports) - count],
    ]
    first = next((choice for choice in choices if len(choice) == count), ports[:count])
    taken, stems = set(first), {port.stem for port in first}
    second = [port for port in ports if port not in taken]
    misplaced = [port for port in first if port.is_one_of(words[1]) and not port.is_one_of(words[0])]
    misplaced += [port for port in second if port.is_one_of(words[0]) and not port.is_one_of(words[1])]
    if misplaced := misplaced or [port for port in second if port.stem in stems]:
        raise InputError(
            f"they do not make {count} {kinds[0]} and {len(second)} {kinds[1]}: look at {_listed(misplaced)}"
        )
    return first, second


def _by_pairs(cells: list[_Port], pairs: list[tuple[int, ...]]) -> list[_Port] | None:
    """In the order of `pairs`, if the names give those: as 1_2, or 12, or 3 for (3, 3), counted from 1 or from 0."""
    apart = [port.numbers[:2] if len(port.numbers) > 1 else port.numbers * 2 for port in cells]
    together = [divmod(port.numbers[0], 10) if port.numbers else () for port in cells]
    places = {pair: place for place, pair in enumerate(pairs)}
    for written in (apart, together):
        for first_number in (1, 0):
            named = [tuple(sorted(number - first_number for number in pair)) for pair in written]
            if sorted(named) == sorted(pairs):
                pair_of = dict(zip(cells, named, strict=True))
                return sorted(cells, key=lambda port: (places[pair_of[port]], port.rank))
    return None


def _cells_in_order(cells: list[_Port], topology: Topology, wiring: Array) -> list[_Port]:
    if topology.kind != "numbered":
        if found := _by_pairs(cells, [tuple(pair) for pair in topology.pairs[wiring].tolist()]):
            return found
        names_pairs = all(port.is_one_of(_CELLS) and len(port.numbers) == 2 for port in cells)
        if names_pairs and len(wiring) == len(topology.pairs):
            raise InputError(f"{_listed(cells)} name other pairs of connectors than board.topology joins")
    if len(cells) > _FEW_NAMES and len({port.stem for port in cells}) > 1 and _is_alphabetical(cells):
        raise InputError(f"{_listed(cells)} are in alphabetical order, which need not be that of the codes")
    return _by_number(cells)


def board_order(names: Sequence[str], topology: Topology, wiring: Array) -> list[int]:
    """The places in the file of the inputs, the outputs, and the cells on the bias lines `wiring`."""
    ports = [_Port.named(place, name) for place, name in enumerate(names)]
    connectors, cells = _split(ports, topology.ports, (_CONNECTORS, _CELLS), ("connectors", "cells"))
    inputs, outputs = _split(connectors, topology.inputs, (_INPUTS, _OUTPUTS), ("inputs", "outputs"))
    ordered = [*_by_number(inputs), *_by_number(outputs), *_cells_in_order(cells, topology, wiring)]
    return [port.place for port in ordered]


def array_order(names: Sequence[str]) -> list[int]:
    """The place in the file of each antenna."""
    return [port.place for port in _by_number([_Port.named(place, name) for place, name in enumerate(names)])]
