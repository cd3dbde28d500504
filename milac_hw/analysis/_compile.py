"""Turning any matrix into a board's configuration, and the files that describe it."""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from milac_hw._arrays import Array, as_pairs, decibels, energy, present
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw.analysis._forecast import bandwidth_hz, drive_advice, expected_errors, linear_drive_dbm
from milac_hw.analysis._wording import compiled_lines
from milac_hw.boards._calibration import BoardCalibration
from milac_hw.boards._kind import BoardKind, synthesise
from milac_hw.boards._network import taken_ports
from milac_hw.boards._stage import Stage
from milac_hw.circuits._network import Load, is_passive, is_stable, terminate
from milac_hw.control._design import Design, in_its_words, named_stage, speaking_for
from milac_hw.devices._board import BoardInfo
from milac_hw.files._disk import PathLike
from milac_hw.files._netlist import subcircuit
from milac_hw.files._output import refuse_existing, write_text
from milac_hw.files._tables import write_columns
from milac_hw.files._touchstone import write_touchstone
from milac_hw.tuning._synthesis import Synthesis, Tuning
from milac_hw.tuning._tuners import Tuner

if TYPE_CHECKING:
    import skrf


@shown
@attrs.frozen(eq=False)
class Compiled:
    """A board's configuration for a matrix A, such that S21/2·digital ≈ gain·A.

    S21 is taken under the antennas' load, and the paper calls S21/2 the transfer.
    A result that the model cannot tell is None.

    Attributes:
        model: The board that was configured.
        synthesis: The result of tuning. `synthesis.configuration` is what the board is sent.
        scattering: The bare board's S in that configuration, (N, N), inputs first.
        digital: The matrix that belongs on the RF chains, (inputs, inputs). It has the Frobenius norm of the identity,
            and is the identity for ideal cells.
        gain: The real factor in the formula.
        error_db: ‖S21/2·digital/gain − A‖²/‖A‖², in dB.
        bias_v: Each cell's bias, (cells,), in V.
        expected_error_db: `error_db` with the calibration's own error added.
        linear_drive_dbm: The input power at which distortion is 30 dB below the signal, in dBm.
        bandwidth_hz: The band in which the error of the column space stays below −20 dB, in Hz.
        drive_advice: What to do if P_T needs more input power than is linear.
        antennas: The scattering matrix of the antennas, (outputs, outputs). None if they are matched.
        calibration_error_db: The calibration's own error alone, in dB.

    Example:
        >>> compiled = compile_matrix(wanted := np.array([[1, 2j], [0.5, -1], [3, 1j]]), LosslessBoard(2, 3))
        >>> np.allclose(compiled.scattering[2:, :2] / 2 @ compiled.digital, compiled.gain * wanted)
        True
    """

    model: BoardKind
    synthesis: Synthesis
    scattering: Array
    digital: Array
    gain: float
    error_db: float
    bias_v: Array | None = None
    expected_error_db: float | None = None
    linear_drive_dbm: float | None = None
    bandwidth_hz: float | None = None
    drive_advice: str | None = None
    antennas: Array | None = None
    calibration_error_db: float | None = None

    def summary(self) -> dict[str, Any]:
        """What `milac compile --json` prints."""
        topology, result = self.model.topology, self.synthesis
        y = self.model.admittance(result.configuration)
        codes = self.model.encoding.pack(result.configuration).get("codes")
        return {
            "inputs": topology.inputs,
            "outputs": topology.outputs,
            "frequency_hz": self.model.frequency_hz,
            "gain": self.gain,
            "error_db": self.error_db,
            "passive": bool(is_passive(y)),
            "stable": bool(is_stable(y)),
            "insertion_loss_db": result.insertion_loss_db,
            "saturated_cells": [(topology.pairs[cell] + 1).tolist() for cell in result.saturated],
            "digital": as_pairs(self.digital),
            "codes": None if codes is None else codes.tolist(),
            "advice": result.advice,
            "expected_error_db": self.expected_error_db,
            "calibration_error_db": self.calibration_error_db,
            "linear_drive_dbm": self.linear_drive_dbm,
            "bandwidth_hz": self.bandwidth_hz,
            "drive_advice": self.drive_advice,
            "network_ports": taken_ports(self.model),
        }

    def to_network(self, frequencies_hz: Sequence[float] | Array | None = None) -> "skrf.Network":
        """The bare board in this configuration, with its inputs first: at the carrier, or else at `frequencies_hz`."""
        return self.model.to_network(self.synthesis.configuration, frequencies_hz)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write cells.csv, network.sNp and network.cir, and digital.csv unless the cells are ideal.

        Args:
            folder: Where the files go.
            overwrite: Whether files that exist may be replaced.

        Returns:
            The files' paths.
        """
        model, configuration = self.model, self.synthesis.configuration
        names = ["cells.csv", f"network.s{model.topology.ports}p", "network.cir"]
        paths = [Path(folder, name) for name in names + ([] if model.exact else ["digital.csv"])]
        for path in paths:
            refuse_existing(path, overwrite)
        for other in sorted({*Path(folder).glob("network.s[0-9]*p"), *Path(folder).glob("digital.csv")} - {*paths}):
            logging.getLogger("milac_hw.control").warning("%s is left as it is, and is no part of this board", other)
        write_columns(paths[0], model.cell_table(configuration) | present(bias_v=self.bias_v))
        comment = f"MiLAC: ports 1 to {model.topology.inputs} are the inputs"
        write_touchstone(paths[1], model.frequency_hz, self.scattering, comment)
        write_text(paths[2], subcircuit(model.topology, model.frequency_hz, model.elements(configuration)))
        if not model.exact:
            rows = (",".join(f"{value.real!r}{value.imag:+}j" for value in row) for row in self.digital.tolist())
            write_text(paths[3], "\n".join(rows) + "\n")
        return paths

    def _view(self) -> View:
        return View(compiled_lines(self.summary(), self.model.cell, self.antennas is not None))


class Placed(NamedTuple):
    """What compiling needs to know of a board beside its model."""

    stage: Stage
    tuner: Tuner
    antennas: Array | None
    transmit_dbm: float


def placed_in(design: Design, name: str) -> Placed:
    """Only a stage that feeds the antennas is under their load."""
    is_last = any(route.names[-1] == name for route in design.routes)
    antennas = design.array.scattering(design.frequency_hz) if design.array and is_last else None
    return Placed(design.stages[name], design.tuner, antennas, design.transmit_dbm)


def compile_on(
    model: BoardKind,
    matrix: Array,
    placed: Placed,
    start: Array | None = None,
    *,
    refine: bool = True,
    known: Sequence[BoardCalibration] = (),
) -> Compiled:
    """Configure a given model. The codes `start` are refined, or else only assessed.

    `known` holds the model's calibration, if its error is to be counted.
    """
    matrix, model = np.asarray(matrix, complex), model.in_detail()
    inputs = model.topology.inputs
    tuner = placed.tuner
    load = Load(placed.antennas)
    size = float(np.abs(matrix).max())
    unit = matrix / size if 0 < size < math.inf else matrix
    if start is None or refine:
        result = synthesise(unit, model, mixing=tuner.mixing, load=load, loss_weight=tuner.loss_weight, start=start)
    else:
        result = model.assess(start, unit, Tuning(tuner.mixing, load))
    BoardInfo.of(model, 1, placed.stage.range_s).check(result.configuration)
    s = model.scattering(result.configuration)
    scale = math.sqrt(energy(result.digital) / inputs) or 1.0
    error = energy(terminate(s, inputs, load)[1] @ result.digital - unit) / energy(unit)
    bias_v = model.volts(result.configuration, placed.stage.bias_range_v)
    digital, gain = result.digital / scale, 1 / (2 * scale * size)
    compiled = Compiled(model, result, s, digital, gain, decibels(error), bias_v, antennas=load.reflection)
    if model.exact:
        return attrs.evolve(compiled, expected_error_db=compiled.error_db)
    stages = [(model, result.configuration)]
    limit_dbm = linear_drive_dbm(stages, result.digital, load)
    return attrs.evolve(
        compiled,
        **expected_errors(compiled.error_db, stages, known, result.digital, load),  # type: ignore[arg-type]
        linear_drive_dbm=limit_dbm,
        bandwidth_hz=bandwidth_hz(stages, unit, load),
        drive_advice=drive_advice(placed.transmit_dbm + result.insertion_loss_db, limit_dbm),
    )


def check_shape(matrix: Array, model: BoardKind, what: str) -> None:
    outputs, inputs = model.topology.outputs, model.topology.inputs
    if np.shape(matrix) != (outputs, inputs):
        raise InputError(
            f"{what} has {outputs} outputs and {inputs} inputs, so it needs a {outputs}×{inputs} "
            f"matrix, not shape {np.shape(matrix)}"
        )


def in_words(compiled: Compiled, words: Callable[[str], str]) -> Compiled:
    synthesis = attrs.evolve(compiled.synthesis, advice=(advice := compiled.synthesis.advice) and words(advice))
    return attrs.evolve(compiled, synthesis=synthesis, drive_advice=(own := compiled.drive_advice) and words(own))


def compile_in(design: Design, name: str, matrix: Array) -> Compiled:
    """For one stage of a design, by its calibration if it has one."""
    with speaking_for(design):
        named_stage(design, name)
        check_shape(matrix, model := design.models[name], f"board {name}")
        known = design.calibration and design.calibration.boards.get(name)
        compiled = compile_on(model, matrix, placed_in(design, name), known=[known] if known else [])
    return in_words(compiled, functools.partial(in_its_words, design))
