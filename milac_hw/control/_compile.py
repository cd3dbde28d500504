"""Turning any matrix into a board's configuration, and the files that describe it."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, as_pairs, decibels, energy, present
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw._limits import MAX_CELLS
from milac_hw.boards._calibration import BoardCalibration, load_calibration
from milac_hw.boards._kind import BoardKind, synthesise
from milac_hw.circuits._network import Load, is_passive, is_stable, terminate
from milac_hw.control._forecast import bandwidth_hz, drive_advice, expected_errors, linear_drive_dbm
from milac_hw.control._wording import compiled_lines
from milac_hw.devices._board import BoardInfo
from milac_hw.files._disk import PathLike
from milac_hw.files._netlist import subcircuit
from milac_hw.files._output import refuse_existing, write_text
from milac_hw.files._tables import write_columns
from milac_hw.files._touchstone import write_touchstone
from milac_hw.planning._bias import calibrated_model
from milac_hw.planning._boards import antenna_scattering, drawn_model
from milac_hw.planning._port_files import taken_ports
from milac_hw.setup._schema import Setup
from milac_hw.tuning._synthesis import Synthesis, Tuning

_MAX_PORTS = math.isqrt(8 * MAX_CELLS)


@shown
@attrs.frozen(eq=False)
class Compiled:
    """A board's configuration for a matrix A, such that transfer·digital ≈ gain·A.

    The transfer is S21/2 under the antennas' load. A result that the model cannot tell is None.

    Attributes:
        model: The board that was configured.
        synthesis: The result of tuning. `synthesis.configuration` is what the board is sent.
        scattering: The bare board's S in that configuration, (N, N), inputs first.
        digital: The matrix that belongs on the RF chains, (inputs, inputs). It has the Frobenius norm of the identity,
            and is the identity for ideal cells.
        gain: The real factor in the formula.
        error_db: ‖transfer·digital/gain − A‖²/‖A‖², in dB.
        bias_v: Each cell's bias, (cells,), in V.
        expected_error_db: `error_db` with the calibration's own error added.
        linear_drive_dbm: The input power at which distortion is 30 dB below the signal, in dBm.
        bandwidth_hz: The band in which the error of the column space stays below −20 dB, in Hz.
        drive_advice: What to do if the setup needs more input power than is linear.
        antennas: The scattering matrix of the antennas, (outputs, outputs). None if they are matched.
        calibration_error_db: The calibration's own error alone, in dB.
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
        y, codes = (
            self.model.admittance(result.configuration),
            self.model.encoding.pack(result.configuration).get("codes"),
        )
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


def compile_matrix(matrix: Array, setup: Setup, *, board: str = "main") -> Compiled:
    """Find the configuration of a board that gives a matrix A: transfer·digital ≈ gain·A. No bench is opened.

    Args:
        matrix: A, (outputs, inputs), complex and at any scale. The board is sized to it.
        setup: The kind of board, the carrier, the antennas and any calibration.
        board: Which of the calibration's boards is meant.
    """
    matrix = np.asarray(matrix, complex)
    if matrix.ndim != 2 or not matrix.size or sum(matrix.shape) > _MAX_PORTS:
        raise InputError(
            f"cannot compile shape {matrix.shape}: it must be a matrix of at most {_MAX_PORTS} ports in all"
        )
    outputs, inputs = matrix.shape
    model = drawn_model(setup, inputs, outputs, board)
    if setup.board.calibration is None:
        return compile_on(model, matrix, setup)
    calibration = load_calibration(setup.board.calibration)
    return compile_on(
        calibrated_model(setup, calibration, board, model), matrix, setup, known=[calibration.boards[board]]
    )


def compile_on(
    model: BoardKind,
    matrix: Array,
    setup: Setup,
    start: Array | None = None,
    *,
    refine: bool = True,
    known: Sequence[BoardCalibration] = (),
) -> Compiled:
    """Configure a given model. The codes `start` are refined, or else only assessed.

    `known` holds the model's calibration, if its error is to be counted.
    """
    matrix, inputs, board = np.asarray(matrix, complex), model.topology.inputs, setup.board
    load = Load(antenna_scattering(setup, model.topology.outputs))
    size = float(np.abs(matrix).max())
    unit = matrix / size if 0 < size < math.inf else matrix
    if start is None or refine:
        result = synthesise(unit, model, mixing=board.mixing, load=load, loss_weight=board.loss_weight, start=start)
    else:
        result = model.assess(start, unit, Tuning(board.mixing, load))
    BoardInfo.of(model, 1, setup.board.range_s).check(result.configuration)
    s = model.scattering(result.configuration)
    scale = math.sqrt(energy(result.digital) / inputs) or 1.0
    error = energy(terminate(s, inputs, load)[1] @ result.digital - unit) / energy(unit)
    bias_v = model.volts(result.configuration, board.bias_v)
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
        drive_advice=drive_advice(setup.system.transmit_dbm + result.insertion_loss_db, limit_dbm),
    )
