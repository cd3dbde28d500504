"""Checking a newly assembled board, and naming its faulty parts by their labels."""

from typing import cast

import attrs
import numpy as np

from milac_hw._arrays import Array, power
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._stage import Stage
from milac_hw.calibration._cell_probe import Entries, Explanation, Guess, entries_of
from milac_hw.calibration._measure import Meter, Prompt
from milac_hw.circuits._cells import Branch
from milac_hw.circuits._tuned_parts import Varactor
from milac_hw.control._adapters import Setup, as_designed
from milac_hw.control._design import Design, named_stage, speaking_for
from milac_hw.devices._bench import Bench

# A healthy cell moves S by about 0.3. A cell or a port that moves by less than this is still.
_STILL = 0.01
# A cell near a null of the voltage moves S only faintly, and is judged by a share of what its design would.
_FAINT, _LEAST_OF_ITS_MOVE = 0.05, 0.2
# A diode is reversed if its step in admittance is off by this many times its design's. The least is about 2.
_REVERSED = 1.2
# A bias line drives another cell if its own cell explains less than this share of what it does.
_OWN_SHARE = 0.6
_BRIDGE_OHM = 0.1
# An inductor is missing if leaving it out lowers the misfit to this share, and by this much. So many are tried.
_WITHOUT_INDUCTOR, _LEAST_GAIN, _SUSPECTS = 0.75, 1.5, 2
_ADVICE = {
    "reversed": "is reversed, since it conducts as bias line {line} rises. Turn it round.",
    "missing": "is missing or not soldered. If it is there, check its capacitor, its resistors and bias line {line}.",
    "shorted": "is shorted. Look for a solder bridge across it or its inductor, and otherwise replace it.",
    "unbiased": "is in place, but does not follow its bias. Check its resistors and bias line {line}.",
    "miswired": "is not the cell that bias line {line} moves. Check the order of the bias lines and of the cables.",
    "inductor": "is missing or not soldered, since its cell is far too capacitive.",
}
_OR_THE_TRACE = " If it is there, check any other inductor from this port's trace to ground."


@attrs.frozen
class Finding:
    """One fault of a board.

    Attributes:
        label: The part's label on the board, such as "J3" for connector 3, or "D24" for the diode between ports 2
            and 4. It is "bias" for all the bias lines together.
        kind: "silent" for a connector or for all the bias. For a diode it is "reversed", "missing", "shorted",
            "unbiased" or "miswired". For a cell's inductor, such as "L24", it is "missing".
        advice: What was seen and what to do, as sentences that follow the label.
    """

    label: str
    kind: str
    advice: str


@shown
@attrs.frozen
class BringUp:
    """What `bring_up` found.

    Attributes:
        ports, cells: How many the board has.
        sweeps: How many analyzer sweeps the check took.
        findings: The faults, connectors first.
        unchecked: The labels of the diodes that a silent connector hides.
    """

    ports: int
    cells: int
    sweeps: int
    findings: tuple[Finding, ...]
    unchecked: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether every port and every cell works."""
        return not self.findings

    def _view(self) -> View:
        return View(bring_up_lines(self))


def bring_up_lines(result: BringUp) -> list[tuple[str, str]]:
    lines = [("Checked", f"{result.ports} ports and {result.cells} cells, in {result.sweeps} sweeps")]
    lines += [(finding.label, finding.advice) for finding in result.findings]
    if result.unchecked:
        lines.append(("Not checked", f"{', '.join(result.unchecked)}, which those faults hide"))
    if result.passed:
        return [
            *lines,
            ("Result", "Every port and every cell works."),
            ("Next", "Calibrate the board, with milac calibrate SETUP --out FILE."),
        ]
    return [*lines, ("Next", "Switch the supply off, repair these faults, and check the board again.")]


def _varactor_board(design: Design, name: str) -> CellBoard:
    model = named_stage(design, name).model
    if not isinstance(model, CellBoard) or not isinstance(model.law, Varactor):
        raise InputError(
            f"bring-up checks varactors, and board.cell is {model.cell}; milac calibrate names faulty cells"
        )
    if model.topology.kind == "numbered" or len(model.lines_of_cells) != len(model.topology.pairs):
        raise InputError(
            "bring-up needs one diode on each bias line, between two ports or from a port to ground; "
            "on other boards, milac calibrate names faulty cells"
        )
    return model


def _diode_label(pair: Array, ports: int) -> str:
    return "D" + ("" if ports < 10 else "_").join(str(port + 1) for port in pair)


def _silent_ports(entries: Entries, ports: int) -> list[int]:
    """A one-path analyzer may never drive a port. What that port hears must then do."""
    changes, driven = np.abs(entries.value) * (entries.cell >= 0), set(entries.driven[entries.cell >= 0].tolist())
    own = [(entries.heard == port) & ((entries.driven == port) | (port not in driven)) for port in range(ports)]
    return [port for port in range(ports) if changes[own[port]].max(initial=0) < _STILL]


class _Cells:
    """Judges the cells. At the lowest bias a reversed diode is like any other, so only the `still` ones need a guess.

    Each method takes or gives the kind of every cell's fault, which is "" where it has none.
    """

    def __init__(self, model: CellBoard, entries: Entries, hidden: Array) -> None:
        self._model, self._entries, self._hidden = model, entries, hidden
        law, frequency = cast(Varactor, model.law), model.frequency_hz
        lowest, highest = law.admittance(np.array([0, law.max_code]), frequency)
        bridge = Branch(_BRIDGE_OHM, law.ls_h).admittance(frequency)
        missing, shorted = law.fixed.whole_cell(np.array([0, bridge]), frequency)
        self._admittances = {"": lowest, "unbiased": lowest, "missing": missing, "shorted": shorted}
        self._admittances["inductor"] = lowest - sum(own.admittance(frequency) for own in law.fixed.inductor)
        self._step_s = highest - lowest
        moves, healthy = np.sqrt(entries.by_cell(power(entries.value))), np.ones(len(hidden))
        expected = Guess(model, entries, lowest * healthy, self._step_s * healthy).expected_moves()
        self._still = (moves < np.clip(_LEAST_OF_ITS_MOVE * expected, _STILL / 3, _STILL)) & ~hidden
        self._is_faint = np.maximum(moves, expected) < _FAINT
        self._fits: dict[tuple[object, ...], Explanation] = {}

    def _guess(self, kinds: Array) -> Guess:
        admittances = np.array([self._admittances[kind] for kind in kinds])
        return Guess(self._model, self._entries, admittances, self._step_s * ~self._still)

    def _explained(self, kinds: Array, trusted: Array) -> Explanation:
        if (key := (*kinds, *trusted)) not in self._fits:
            self._fits[key] = self._guess(kinds).explain(trusted)
        return self._fits[key]

    def _best_guess(self, kinds: Array, cell: int, trusted: Array) -> tuple[float, str]:
        """The cost and the kind of the best guess at this diode, while the others stay as they are."""
        is_it = np.arange(len(kinds)) == cell
        guesses = {kind: np.where(is_it, kind, kinds) for kind in ("unbiased", "missing", "shorted")}
        return min((self._explained(guess, trusted).cost, kind) for kind, guess in guesses.items())

    def _of_still_cells(self, kinds: Array, order: list[int], trusted: Array) -> Array:
        kinds = kinds.copy()
        for cell in order:
            kinds[cell] = self._best_guess(kinds, cell, trusted)[1]
        return kinds

    def _of_moving_cells(self, kinds: Array, trusted: Array) -> Array:
        found = self._explained(kinds, trusted)
        off = np.abs(found.step_s / self._step_s - 1)
        return np.select(
            [self._still, (found.share < _OWN_SHARE) & ~self._is_faint, off > _REVERSED],
            ["", "miswired", "reversed"],
            "",
        )

    def _with_missing_inductors(self, kinds: Array, trusted: Array) -> Array:
        found, cells = self._explained(kinds, trusted), np.arange(len(kinds))
        guesses = [np.where(cells == cell, "inductor", kinds) for cell in cells[(kinds == "") & ~self._hidden]]
        for guess in sorted(guesses, key=lambda own: found.cost_of(self._guess(own)))[:_SUSPECTS]:
            if self._explained(guess, trusted).cost < min(_WITHOUT_INDUCTOR * found.cost, found.cost - _LEAST_GAIN):
                return self._with_missing_inductors(guess, trusted)
        return kinds

    def verdicts(self) -> Array:
        """Each fault spoils the fit for the others. So the clearest is settled first, and all are judged twice."""
        kinds, trusted = np.where(self._still, "unbiased", ""), ~self._hidden
        order = sorted(np.flatnonzero(self._still).tolist(), key=lambda cell: self._best_guess(kinds, cell, trusted))
        kinds = self._of_still_cells(kinds, order, trusted)
        trusted = trusted & (self._of_moving_cells(kinds, trusted) == "")
        kinds = self._with_missing_inductors(self._of_still_cells(kinds, order, trusted), trusted)
        moving, (first, second) = self._of_moving_cells(kinds, trusted), self._model.topology.pairs.T
        # A cable's reflection looks much like a diode to ground, so the sweeps cannot show that such a one is in place.
        kinds[(kinds == "unbiased") & (first == second)] = "missing"
        return np.where(kinds != "", kinds, moving)


def _diagnose(model: CellBoard, entries: Entries) -> tuple[list[Finding], list[str]]:
    pairs, ports = model.topology.pairs, model.topology.ports
    labels, silent = [_diode_label(pair, ports) for pair in pairs], _silent_ports(entries, ports)
    if len(silent) == ports:
        advice = "moves no cell. Check the bias cable and the DACs' supply, and that the analyzer is on the board."
        return [Finding("bias", "silent", advice)], labels
    hidden = np.isin(pairs[:, 0], silent) | np.isin(pairs[:, 1], silent)
    kinds = _Cells(model, entries, hidden).verdicts()
    advice = "shows none of its cells. Check its cable and its solder, and look for a short from its trace to ground."
    findings = [Finding(f"J{port + 1}", "silent", advice) for port in silent]
    for cell in np.flatnonzero(~hidden & (kinds != "")):
        kind, advice = str(kinds[cell]), _ADVICE[kinds[cell]].format(line=cell + 1)
        if kind == "inductor":
            findings.append(
                Finding(
                    f"L{labels[cell][1:]}", "missing", advice + _OR_THE_TRACE * int(pairs[cell, 0] == pairs[cell, 1])
                )
            )
        else:
            findings.append(Finding(labels[cell], kind, advice))
    return findings, [labels[cell] for cell in np.flatnonzero(hidden)]


def bring_up(
    setup: Setup | Design | Stage, bench: Bench, *, board: str = "main", prompt: Prompt | None = None
) -> BringUp:
    """Check a new varactor board port by port and cell by cell. It needs no calibration.

    All cells stay at the lowest bias, and one at a time goes to the highest.

    Args:
        setup: The board, or a design or a setup that has it. It should have its layout, unless it is lumped.
        bench: The instruments.
        board: The stage that is meant, by its name.
        prompt: As for `calibrate`.
    """
    with speaking_for(design := as_designed(setup, "bring_up")):
        model = _varactor_board(design, board)
    pairs = model.topology.pairs
    states = model.curves.max_code * np.eye(len(pairs) + 1, len(pairs), -1, dtype=int)

    def needed(state: int, ports: tuple[int, ...]) -> bool:
        return state == 0 or set(pairs[state - 1].tolist()) <= set(ports)

    meter = Meter(bench, board, model.frequency_hz, prompt)
    sweeps = {(state, ports): s for state, ports, s in meter.sweeps(states, {}, needed)}
    bench.boards[board].safe()
    findings, unchecked = _diagnose(model, entries_of(sweeps))
    return BringUp(model.topology.ports, len(pairs), len(sweeps), tuple(findings), tuple(unchecked))
