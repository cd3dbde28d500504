"""One board driven by hand: set a matrix, and compare what the model predicts with what the analyzer measures."""

import contextlib
import functools
from collections.abc import Iterator

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy
from milac_hw._display import View, brief, shown
from milac_hw._errors import InputError, StateError
from milac_hw.calibration._measure import Meter, Prompt
from milac_hw.calibration._measurements import Fixture
from milac_hw.calibration._regression import accuracy_db
from milac_hw.calibration._states import named_board
from milac_hw.circuits._network import Load, terminate
from milac_hw.circuits._values import Configuration
from milac_hw.control._compile import Compiled, compile_matrix
from milac_hw.devices._bench import Bench, check_identity, open_bench
from milac_hw.files._touchstone import OptionalNetwork
from milac_hw.planning._plan import make_plan
from milac_hw.setup._schema import Setup, check_setup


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
    """

    scattering: Array
    matrix: Array
    error_db: float
    accuracy_db: float | None = None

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

    `open_board` opens a bench and makes one of these, and explains `setup`, `board`, `fixture` and `prompt`.

    Attributes:
        bench: The instruments.
        model: The board's model: calibrated if the setup has a calibration, and else as designed.
    """

    def __init__(
        self,
        setup: Setup,
        bench: Bench,
        *,
        board: str = "main",
        fixture: OptionalNetwork = None,
        prompt: Prompt | None = None,
    ) -> None:
        self._plan = plan = make_plan(setup, bench.seed)
        self.model = named_board(plan.models, board)
        check_identity(plan, bench, board)
        self.bench, self._name, self._prompt = bench, board, prompt
        self._fixture = Fixture(fixture, setup.system.frequency_hz, self.model.topology.ports)
        self._setting: tuple[Array, Compiled] | None = None
        self._closed = False

    def set(self, matrix: Array) -> Compiled:
        """Find the configuration for a matrix, as `compile_matrix` does, and apply it.

        Args:
            matrix: The complex matrix A, (outputs, inputs), at any scale.

        Returns:
            The configuration, with the digital matrix and the gain for which transfer·digital ≈ gain·A.
        """
        compiled = self._compile(matrix)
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

    def _present(self) -> tuple[Array, Compiled]:
        if self._setting is None:
            raise StateError("no matrix is set; call set(matrix) first")
        return self._setting

    def _response(self, s: Array) -> Response:
        wanted, compiled = self._present()
        _, s21 = terminate(s, self.model.topology.inputs, Load(compiled.antennas))
        matrix = s21 / 2 @ compiled.digital / compiled.gain
        return Response(s, matrix, decibels(energy(matrix - wanted) / energy(wanted)))

    def _compile(self, matrix: Array) -> Compiled:
        outputs, inputs = self.model.topology.outputs, self.model.topology.inputs
        if np.shape(matrix) != (outputs, inputs):
            raise InputError(
                f"board {self._name} has {outputs} outputs and {inputs} inputs, so it needs a {outputs}×{inputs} "
                f"matrix, not shape {np.shape(matrix)}; system.antennas and system.chains set its size"
            )
        return compile_matrix(matrix, self._plan.setup, board=self._name)

    def _check_open(self) -> None:
        if self._closed:
            raise StateError("the board is closed; set and measure it inside the with block of open_board")

    def _apply(self, configuration: Configuration) -> None:
        self._check_open()
        self.bench.boards[self._name].store(0, configuration)
        self.bench.boards[self._name].select(0)

    @functools.cached_property
    def _meter(self) -> Meter:
        """It is made late, so that a bench without an analyzer can still be set."""
        return Meter(self.bench, self._name, self._plan.setup.system.frequency_hz, self._prompt)

    def _sweep(self, configuration: Configuration) -> Array:
        self._check_open()
        measured = self._meter.measure([configuration], self._plan.ways(self._name), reciprocal=self.model.reciprocal)
        return np.asarray(self._fixture.remove(measured)[0])

    def _view(self) -> View:
        size = f"{self.model.topology.inputs} inputs, {self.model.topology.outputs} outputs"
        known = "as designed" if self._plan.calibration is None else "calibrated"
        return View([(f"Board {self._name}", f"{size}, {self.model.cell} cells, {known}")])


@contextlib.contextmanager
def open_board(
    setup: Setup, seed: int = 1, *, board: str = "main", fixture: OptionalNetwork = None, prompt: Prompt | None = None
) -> Iterator[ManualBoard]:
    """Open one board of a setup's bench, to drive it by hand. It goes to its safe state however the block is left.

    Args:
        setup: The twin, a virtual lab or instruments. With `board.calibration`, the calibrated model is used.
        seed: Chooses the twin's hidden errors and its noise.
        board: "main", or "stage_a" or "stage_b" of a cascade.
        fixture: What lies between the analyzer and the board, as for `calibrate`.
        prompt: Called with an instruction, and returns once the cables are moved, as `input` does. It is needed to
            measure where the analyzer has fewer ports than the board, and there is no switch.

    Returns:
        A context manager for the `ManualBoard`.
    """
    check_setup(setup, "open_board")
    with open_bench(setup, seed) as bench:
        manual = ManualBoard(setup, bench, board=board, fixture=fixture, prompt=prompt)
        try:
            yield manual
        finally:
            manual._closed = True
