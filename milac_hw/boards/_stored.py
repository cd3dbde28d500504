"""Boards from stored files. No file can make this import another package's code."""

from collections.abc import Mapping
from typing import Any, cast

import attrs

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.boards._butler import ButlerBoard
from milac_hw.boards._cells import CellBoard, MeasuredBand
from milac_hw.boards._coded import CodedBoard
from milac_hw.boards._encodings import Codes, Encoding, Values
from milac_hw.boards._fixed import FixedModel
from milac_hw.boards._ideal import IdealModel
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._lossless import LosslessModel
from milac_hw.boards._lumped import LumpedBoard
from milac_hw.boards._netlist import NetlistModel
from milac_hw.boards._network import NetworkBoard
from milac_hw.boards._phase_shifters import PhaseShifterBoard
from milac_hw.boards._switched import CrossbarModel
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._multiport import Multiport
from milac_hw.circuits._topology import Topology
from milac_hw.files._archive import with_prefix
from milac_hw.files._touchstone import Touchstone
from milac_hw.tuning._synthesis import Synthesis, Tuning


class UnknownCircuitError(InputError):
    """The board is of another package's kind, whose circuit a file does not hold."""


@attrs.frozen(eq=False)
class _ForeignBoard(BoardKind):
    max_code: int | None

    @property
    def encoding(self) -> Encoding:
        return Values(self.topology) if self.max_code is None else Codes(self.topology, max_code=self.max_code)

    def scattering(self, configuration: Any) -> Array:
        raise UnknownCircuitError(
            f"the file does not hold the circuit of a {self.cell} board, because another package defines it; run "
            "its setup again to get the circuit"
        )

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        return self.assess(self.encoding.safe(), target, tuning)


def lumped_board(
    topology: Topology,
    cell: str,
    frequency_hz: float,
    curves: CellCurves | None,
    stray: Array | None,
    lines: Array | None,
    **coded: Any,
) -> LumpedBoard:
    """The kind that the fields of `maths.BoardModel`, and of version 1 files, stand for."""
    if curves is None:
        return (LosslessModel if cell == "lossless" else IdealModel)(
            topology, cell, frequency_hz, stray=stray, lines=lines
        )
    coded.setdefault("biased", cell in ("varactor", "table"))
    return CodedBoard(topology, cell, frequency_hz, curves, stray=stray, lines=lines, **coded)


def unpack_model(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> BoardKind:
    """The inverse of `BoardKind.pack`."""
    if "band" not in description:
        return _at_one_frequency(description, arrays)
    boards = [_at_one_frequency(own, with_prefix(arrays, f"band/{n}")) for n, own in enumerate(description["band"])]
    band = MeasuredBand(tuple(cast(list[CellBoard], boards)))
    return attrs.evolve(cast(CellBoard, _at_one_frequency(description, arrays)), band=band)


def _at_one_frequency(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> BoardKind:
    listed = arrays["pairs"].tolist() if description["topology"] in ("custom", "numbered") else ()
    topology = Topology(description["topology"], description["inputs"], description["outputs"], listed)
    common = topology, description["cell"], description["frequency_hz"]
    if description.get("kind") == "foreign":
        return _ForeignBoard(*common, description.get("max_code"))
    if description.get("kind") == "phase-shifter":
        return PhaseShifterBoard(*common, description["max_code"], arrays["amplitudes"])
    if description.get("kind") == "fixed":
        return FixedModel(*common, Touchstone(arrays["frequencies_hz"], arrays["s"]))
    if description.get("kind") == "netlist":
        return NetlistModel.unpack(common, description, arrays)
    if description.get("kind") == "switched":
        return CrossbarModel.unpack(common, description, arrays)
    if description.get("kind") == "butler":
        return ButlerBoard(*common, description["amplitude"])
    has_curves = "biased" in description or arrays.keys() & {"shared", "departures", "responsive"}
    curves = CellCurves(arrays["shared"], arrays["departures"], arrays["responsive"]) if has_curves else None
    if description.get("kind") == "network" and curves is not None:
        network = Multiport(*(cast(Any, arrays[f"network_{name}"][()]) for name in attrs.fields_dict(Multiport)))
        return NetworkBoard(*common, curves, None, arrays.get("wiring"), description["biased"], network=network)
    biased = {"biased": description["biased"]} if "biased" in description else {}
    return lumped_board(
        *common, curves, arrays.get("stray"), arrays.get("lines"), wiring=arrays.get("wiring"), **biased
    )


def is_foreign(model: BoardKind) -> bool:
    """Whether another package defines its kind."""
    return isinstance(model, _ForeignBoard) or not type(model).__module__.startswith("milac_hw.")
