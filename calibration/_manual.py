"""One board driven by hand: set a matrix, and compare what the model predicts with what the analyzer measures."""

import functools
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy
from milac_hw._display import View, brief, shown
from milac_hw._errors import StateError
from milac_hw.analysis._compile import Compiled, compile_in
from milac_hw.boards._stage import Stage
from milac_hw.calibration._measure import Meter, Prompt
from milac_hw.calibration._measurements import Fixture
from milac_hw.calibration._regression import accuracy_db
from milac_hw.circuits._network import Load, terminate
from milac_hw.circuits._tuned_parts import USUAL_CARRIER_HZ
from milac_hw.circuits._values import Configuration
from milac_hw.control._adapters import Setup, as_designed, recipe_of
from milac_hw.control._design import Design, named_stage
from milac_hw.control._fitness import check_identity
from milac_hw.devices._bench import Bench
from milac_hw.files._touchstone import OptionalNetwork, as_network

if TYPE_CHECKING:
    import skrf


@shown
@attrs.frozen(eq=False)
class Response:
    """What a board gives for the matrix A that was set, as its model predicts or as the analyzer measures.

    Attributes:
        scattering: S at the board's connectors, (N, N), inputs first.
        matrix: transfer·digital/gain, (outputs, inputs), which would be A on a perfect board. The transfer is S21/2
            under the antennas' load. `digital` and `gain` are those of the `Compiled` that `set` returned.
        error_db: ‖matrix − A‖²/‖A‖², in dB. Lower is better.
        accuracy_db: ‖S‖²/‖predicted S − S‖², in dB, as for a calibration. Higher is better. None for a prediction.
        frequency_hz: The carrier.
    """

    scattering: Array
    matrix: Array
    error_db: float
    accuracy_db: float | None = None
    frequency_hz: float = USUAL_CARRIER_HZ

    def to_network(self) -> "skrf.Network":
        """`scattering` at the carrier, with the inputs first."""
        return as_network(np.array([self.frequency_hz]), self.scattering[None])

    def _view(self) -> View:
        lines = [("Matrix", brief(self.matrix)), ("Error", f"{self.error_db:.1f} dB from the matrix that was set")]
        if self.accuracy_db is None:
            return View([*lines, ("Source", "predicted by the model")])
        return View(
            [*lines, ("Source", f"measured; the model's accuracy for these S-parameters is {self.accuracy_db:.1f} dB")]
        )


@shown
class ManualBoard:
    """One board of an open bench, driven without a base station. It uses the board's slot 0.

    Closing it, or leaving its with block, closes the bench.

    Args:
        setup: The board, or a design or a setup that has it. With a calibration, the calibrated model is used.
        bench: The instruments.
        board: The stage that is meant, by its name.
        fixture: What lies between the analyzer and the board, as for `calibrate`.
        prompt: Called with an instruction, and returns once the cables are moved, as `input` does. It is needed to
            measure where the analyzer has fewer ports than the board, and there is no switch.

    Attributes:
        bench: The instruments.
        model: The board's model: calibrated if the setup has a calibration, and else as designed.

    Example:
        >>> with open_board(load_setup("desk")) as board:
        ...     compiled = board.set(np.eye(4, 2))
        ...     board.measure().matrix.shape
        (4, 2)
    """

    def __init__(
        self,
        setup: Setup | Design | Stage,
        bench: Bench,
        *,
        board: str = "main",
        fixture: OptionalNetwork = None,
        prompt: Prompt | None = None,
    ) -> None:
        known = setup if isinstance(setup, Setup | Design) else as_designed(setup, "ManualBoard")
        self._design = design = recipe_of(known, bench.seed, "ManualBoard").design
        named_stage(design, board)
        self.model = design.models[board]
        check_identity(design, design.calibration, bench, board)
        self.bench, self._name, self._prompt = bench, board, prompt
        self._fixture = Fixture(fixture, design.frequency_hz, self.model.topology.ports)
        self._setting: tuple[Array, Compiled] | None = None
        self._closed = False

    def set(self, matrix: Array) -> Compiled:
        """Find the configuration for a matrix, as `compile_matrix` does, and apply it.

        Args:
            matrix: The complex matrix A, (outputs, inputs), at any scale.

        Returns:
            The configuration, with the digital matrix and the gain for which transfer·digital ≈ gain·A.
        """
        compiled = compile_in(self._design, self._name, matrix)
        self._setting = None  # in case the board fails
        self._apply(compiled.synthesis.configuration)
        self._setting = np.array(matrix, complex), compiled
        return compiled

    def predict(self) -> Response:
        """What the model says that the board gives for the matrix that was set."""
        return self._response(self._present()[1].scattering)

    def measure(self) -> Response:
        """Measure the board's whole S at the carrier, and leave the matrix applied.

        The fixture is removed from the result, and so are the errors of a switch that the calibration found.
        """
        _, compiled = self._present()
        s = self._sweep(compiled.synthesis.configuration)
        return attrs.evolve(self._response(s), accuracy_db=accuracy_db(compiled.scattering, s))

    def close(self) -> None:
        """Put the board in its safe state, and close its bench."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._closed = True
        self.bench.__exit__(*failure)

    def _present(self) -> tuple[Array, Compiled]:
        if self._setting is None:
            raise StateError("no matrix is set; call set(matrix) first")
        return self._setting

    def _response(self, s: Array) -> Response:
        wanted, compiled = self._present()
        _, s21 = terminate(s, self.model.topology.inputs, Load(compiled.antennas))
        matrix = s21 / 2 @ compiled.digital / compiled.gain
        return Response(s, matrix, decibels(energy(matrix - wanted) / energy(wanted)), None, self.model.frequency_hz)

    def _check_open(self) -> None:
        if self._closed:
            raise StateError("the board is closed; set and measure it before close(), or inside its with block")

    def _apply(self, configuration: Configuration) -> None:
        self._check_open()
        self.bench.boards[self._name].store(0, configuration)
        self.bench.boards[self._name].select(0)

    @functools.cached_property
    def _meter(self) -> Meter:
        """It is made late, so that a bench without an analyzer can still be set."""
        return Meter(self.bench, self._name, self._design.frequency_hz, self._prompt)

    def _sweep(self, configuration: Configuration) -> Array:
        self._check_open()
        known = self._design.calibration and self._design.calibration.boards.get(self._name)
        measured = self._meter.measure([configuration], known.ways if known else None, reciprocal=self.model.reciprocal)
        return np.asarray(self._fixture.remove(measured)[0])

    def _view(self) -> View:
        size = f"{self.model.topology.inputs} inputs, {self.model.topology.outputs} outputs"
        known = "as designed" if self._design.calibration is None else "calibrated"
        return View([(f"Board {self._name}", f"{size}, {self.model.cell} cells, {known}")])
