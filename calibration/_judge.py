"""Fitting a board, judging the fit on states that it never saw, and explaining a poor one.

board.model_accuracy_db only accepts or refuses. Whether more states are wanted follows from the data alone.
A state is blamed only by a model that predicts the other states well, since a poor fit is no evidence.
"""

import functools
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, power, transpose
from milac_hw._errors import CheckError
from milac_hw.boards._calibration import BoardCalibration, Fault
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stage import Stage
from milac_hw.calibration._checks import check_data, evident_fault, is_still
from milac_hw.calibration._lumped import faults_of, fit_lumped
from milac_hw.calibration._measurements import Measurements, copies
from milac_hw.calibration._network import fit_network, identified
from milac_hw.calibration._regression import accuracies_db, accuracy_db, rough_lines
from milac_hw.calibration._selections import Selection, Start
from milac_hw.calibration._states import groups_of, inner_wiring
from milac_hw.circuits._network import behind_lines

# From the states to fit: the model, its faults, and the measurements as that fit corrected them.
Method: TypeAlias = Callable[[Array], tuple[BoardKind, tuple[Fault, ...], Measurements]]

_USABLE_DB = 35.0
# No model counts as better than the agreement between connections, and what averaging them gains.
_AVERAGED_DB = 3.0
# A fit is as good as it need be at the first figure, or within the second of what the noise allows.
_AMPLE_DB, _NEAR_NOISE_DB = 50.0, 12.0
# It also is within this of the agreement between connections, which a switch's leakage sets.
_NEAR_AGREEMENT_DB = 12.0
# Connections that agree by less than this above the wanted accuracy cannot give it.
_LEAST_MARGIN_DB = 3.0
# A bad state is predicted this much worse than the others are.
_STANDS_OUT_DB = 12.0
# A poor fit is tried again without its worst states, and once more if that gained this much.
_WORST_STATES, _PROMISING_DB = 3, 3.0
_GROSS_DB = 20.0
_log = logging.getLogger("milac_hw.calibration")


def judged(known: BoardCalibration, model: BoardKind, unseen: Array, measured: Array) -> BoardCalibration:
    predicted = model.scattering(unseen)
    residuals = np.sqrt(power(predicted - measured).mean(axis=0))
    return attrs.evolve(known, model=model, accuracy_db=accuracy_db(predicted, measured), residuals=residuals)


@attrs.frozen(eq=False)
class _Candidate:
    """A fit, how well it predicts each state, and the `bad` states that it shows up."""

    board: BoardCalibration
    by_state_db: Array
    bad: Array
    data: Measurements

    @property
    def accuracy_db(self) -> float:
        return self.board.accuracy_db


def _ceiling_db(data: Measurements) -> float:
    return data.agreement_db + _AVERAGED_DB


class Fit:
    """The best model that the states so far give.

    `more` holds the codes of states that would improve it, and `bad` the states that should be measured again.
    """

    def __init__(
        self, stage: Stage, name: str, identity: str, bias: Mapping[str, Any], selection: Selection, data: Measurements
    ) -> None:
        drawn = cast(CellBoard, stage.model)
        self.stage, self.name, self._drawn, self._selection, self._data = stage, name, drawn, selection, data
        self.needed_db = stage.model_accuracy_db
        codes, self._first = selection.codes, data.s[: selection.first]
        self._copies = copies(codes, data.s)
        self._suspects = np.union1d(self._copies, data.inconsistent)
        noise = self._noise = self._measure_noise()
        check_data(name, drawn, codes, np.delete(data.s, data.inconsistent, axis=0), noise, data.cable_doubt)
        signal_db = decibels(power(data.s).mean())
        self._ample_db = min(_AMPLE_DB, signal_db - decibels(noise) - _NEAR_NOISE_DB)
        if data.ways is not None:
            self._ample_db = min(self._ample_db, data.agreement_db - _NEAR_AGREEMENT_DB)
        self._good_db = max(min(self._ample_db, _USABLE_DB), _GROSS_DB)
        blank = BoardCalibration(identity, drawn, len(codes), -math.inf, np.zeros(0), noise=math.sqrt(noise), bias=bias)
        self._best = self._failed = _Candidate(blank, np.zeros(0), np.zeros(0, int), data)
        # The best fit with every state in it, bad ones included.
        self._plain = self._failed
        self.more, self._tried_network = codes[:0], False
        if is_still(self._first, selection.repeat):
            return
        if stage.fitted_model != "network" and drawn.topology.kind != "numbered":
            self._try(self._lumped, np.arange(selection.first))
        if stage.fitted_model != "lumped" and not self._is_settled:
            self._fit_network()
        if len(self._best.bad) and self._are_only_hard_to_predict(self._plain, self._best):
            self._best = self._plain

    @property
    def bad(self) -> Array:
        """Without a good model, only the sweeps themselves can speak against a state."""
        if self._best.accuracy_db >= self._good_db:
            return self._best.bad
        return np.union1d(self._copies, self._data.inconsistent)

    @property
    def data(self) -> Measurements:
        """As the best fit has corrected them."""
        return self._best.data

    @property
    def sound_states(self) -> tuple[Array, Array, Array]:
        """All codes, and of the states that are not bad, those to fit and those to judge by."""
        selection, bad = self._selection, self._best.bad
        return selection.codes, np.setdiff1d(selection.fitted, bad), np.setdiff1d(selection.unseen, bad)

    @property
    def ceiling_db(self) -> float:
        return _ceiling_db(self.data)

    @property
    def _is_settled(self) -> bool:
        return self._best.accuracy_db >= self._ample_db

    @functools.cached_property
    def _far_from_design(self) -> Array:
        """A bad state can make a fit diverge. The design predicts only roughly, but no state can mislead it."""
        predicted, s = self._drawn.scattering(self._selection.codes), self._data.s
        by_state_db = accuracies_db(behind_lines(predicted, rough_lines(s, predicted)), s)
        worst = by_state_db.argsort()[:_WORST_STATES]
        return np.asarray(worst[by_state_db[worst] < np.median(by_state_db) - _STANDS_OUT_DB / 3])

    def _measure_noise(self) -> float:
        """The variance of one S-parameter: by reciprocity, or by the repeated state if that shows more."""
        s, repeat = self._data.s, self._selection.repeat
        noise = self._data.reciprocity_noise()
        if repeat is None:
            return noise
        if accuracy_db(s[0], s[repeat]) < _GROSS_DB:
            self._suspects = np.union1d(self._suspects, [0, repeat])
            return noise
        return max(noise, float(np.median(power(s[repeat] - s[0]))) / 2)

    def _lumped(self, fitted: Array) -> tuple[BoardKind, tuple[Fault, ...], Measurements]:
        model = fit_lumped(self._drawn, self._selection.codes[fitted], self._data.s[fitted])
        return model, faults_of(model), self._data

    def _network(self, start: Start, fitted: Array) -> tuple[BoardKind, tuple[Fault, ...], Measurements]:
        codes, wiring = self._selection.codes[fitted], inner_wiring(self.stage, self._drawn)
        start, data = attrs.evolve(start, stages=start.stages[fitted]), self._data
        fit = functools.partial(fit_network, self._drawn, wiring, codes, noise=self._noise, start=start)
        model, thru = fit(data.s[fitted], free_thru=data.thru_is_unknown)
        if data.thru_is_unknown:
            data = data.with_thru(thru)
            data = data.with_thru(fit(data.s[fitted], free_thru=True)[1])
            model, _ = fit(data.s[fitted], free_thru=False)
        return *identified(model, self._drawn, codes, data.s[fitted]), data

    def _fit_network(self) -> None:
        groups = groups_of(self.stage, self._drawn)
        for start in self._selection.starts(groups, insist=self.stage.fitted_model == "network"):
            self._tried_network = True
            self._try(functools.partial(self._network, start), np.arange(len(self._data.s)))
            if self._is_settled:
                return
        self.more = self._selection.more(groups)

    def _try(self, method: Method, states: Array) -> None:
        """Fit those of the states that are for fitting. If that is poor, see whether a few bad ones spoil it."""
        fitted = np.intersect1d(self._selection.fitted, states)
        plain = latest = self._candidate(method, fitted)
        self._plain = max(self._plain, plain, key=lambda own: own.accuracy_db)
        self._keep(plain)
        if plain.accuracy_db >= max(self._ample_db, self._good_db) and not len(self._shown_bad(plain)):
            return
        left_out = suspects = np.union1d(self._suspects, self._far_from_design)
        for attempt in range(3):
            if attempt or not len(left_out):
                if latest is self._failed:
                    return
                kept = np.setdiff1d(fitted, suspects)
                left_out = np.union1d(suspects, kept[latest.by_state_db[kept].argsort()[:_WORST_STATES]])
            before, latest = latest, self._candidate(method, np.setdiff1d(fitted, left_out))
            if len(bad := self._shown_bad(latest)):
                self._keep(self._candidate(method, np.setdiff1d(fitted, bad), bad))
                return
            if latest is self._failed or self._typical_db(latest) < self._typical_db(before) + _PROMISING_DB:
                return

    def _are_only_hard_to_predict(self, plain: _Candidate, without: _Candidate) -> bool:
        """A state at the end of a range cannot be foretold from the others. Yet it fits among them, and harms none."""
        fits = plain.accuracy_db >= self._good_db and not len(self._shown_bad(plain))
        harmless = without.accuracy_db < plain.accuracy_db + _PROMISING_DB
        return fits and harmless and not np.isin(without.bad, self._suspects).any()

    def _keep(self, candidate: _Candidate) -> None:
        """A good fit that shows up bad states is better than any that was fitted to them."""

        def merit(own: _Candidate) -> tuple[bool, float]:
            return bool(len(own.bad)) and own.accuracy_db >= self._good_db, own.accuracy_db

        self._best = max(self._best, candidate, key=merit)

    def _typical_db(self, candidate: _Candidate) -> float:
        """The median over the unseen states, which one bad state among them does not move."""
        return (
            -math.inf if candidate is self._failed else float(np.median(candidate.by_state_db[self._selection.unseen]))
        )

    def _shown_bad(self, candidate: _Candidate) -> Array:
        if (typical_db := self._typical_db(candidate)) < self._good_db:
            return np.zeros(0, int)
        bad = np.flatnonzero(candidate.by_state_db < min(typical_db - _STANDS_OUT_DB, _USABLE_DB))
        return bad if len(bad) <= len(candidate.by_state_db) // 4 else bad[:0]

    def _candidate(self, method: Method, fitted: Array, bad: Array | None = None) -> _Candidate:
        bad, codes = np.zeros(0, int) if bad is None else bad, self._selection.codes
        unseen = np.setdiff1d(self._selection.unseen, bad)
        try:
            with np.errstate(all="ignore"):
                model, faults, data = method(fitted)
                known = attrs.evolve(self._failed.board, faults=faults, ways=data.ways)
                board = judged(known, model, codes[unseen], data.s[unseen])
                by_state_db = accuracies_db(model.scattering(codes), data.s)
        except (np.linalg.LinAlgError, ValueError):
            return self._failed
        if not np.isfinite(by_state_db).all():
            return self._failed
        board = attrs.evolve(board, accuracy_db=min(board.accuracy_db, _ceiling_db(data)))
        return _Candidate(board, by_state_db, bad, data)

    def _evident_fault(self, needed_db: float) -> str | None:
        repeat, agreement_db = self._selection.repeat, self._data.agreement_db
        repeat_db = math.inf if repeat is None else accuracy_db(self._first[0], self._first[repeat])
        first = self._first
        if self._data.ways is not None:
            # Sik and Ski then differ by the switch's leakage, and their mean is 6 dB nearer to the truth.
            agreement_db = min(agreement_db, accuracy_db(transpose(first), first) + 6)
            first = (first + transpose(first)) / 2
        if agreement_db < needed_db + _LEAST_MARGIN_DB and agreement_db < repeat_db - 9:
            return (
                f"the switch's connections agree to only {agreement_db:.0f} dB, even with each path corrected. "
                "The switch leaks or is miswired, or the unused ports do not always end in the same loads. Test "
                "the switch with milac conform SETUP --only A2"
            )
        return evident_fault(first, repeat, needed_db)

    @property
    def is_accepted(self) -> bool:
        """Bad states may be left out only where the fit would have passed with them."""
        return self._plain.accuracy_db >= self.stage.model_accuracy_db

    @property
    def wants_more(self) -> bool:
        """Not if the measurements themselves would be refused, however many more there were."""
        needed_db = min(self.stage.model_accuracy_db, _USABLE_DB)
        hopeless = not self.is_accepted and (len(self.bad) or self._evident_fault(needed_db) is not None)
        return bool(len(self.more)) and not hopeless

    def shortfall(self) -> str:
        best = self._best
        found = (
            "no model fits"
            if best is self._failed
            else f"the best model has an accuracy of only {best.accuracy_db:z.1f} dB"
        )
        counts = f"from {len(self._data.s)} states, {found}. The network model needs {len(self.more)} more states"
        return (
            f"board {self.name} is electrically large, which means that its traces are too long for the lumped "
            f"model: {counts}"
        )

    def disagreement(self) -> str:
        return f"these measurements disagree with the others: {self._selection.names(self.bad)}"

    def _cause(self) -> str:
        board, shown = self.stage, self._best.accuracy_db >= self._good_db
        if len(self.bad) and shown:
            return f"{self.disagreement()}; {self._selection.remedy}"
        if len(self.bad) and not is_still(self._first, self._selection.repeat):
            how = "their own sweeps disagree, or they hold another state's data"
            return f"{self.disagreement()}; {how}, so {self._selection.remedy}"
        if (fault := self._evident_fault(board.model_accuracy_db)) is not None:
            return fault
        if board.fitted_model == "lumped":
            return 'the board is electrically large, or its connectors reflect; set board.model = "network"'
        if not self._tried_network:
            wanted = groups_of(self.stage, self._drawn).sizes(blind=self._drawn.network is None).sum()
            return f"{len(self._data.s)} states are too few for an electrically large board, which needs about {wanted}"
        return (
            "the measurements are clean but do not fit; measure more states, lower the analyzer's power, check "
            "the cell's parameters and board.diodes, and look for shorts between bias lines"
        )

    def accepted(self) -> BoardCalibration:
        """The best model, or CheckError with the likely cause."""
        needed_db = self.stage.model_accuracy_db
        if self.is_accepted and self._best.accuracy_db >= needed_db:
            if len(self._best.bad):
                _log.warning("board %s: %s, so the fit leaves them out", self.name, self.disagreement())
            return self._best.board
        reached_db = min(self._plain.accuracy_db, self._best.accuracy_db)
        result = "fails" if reached_db == -math.inf else f"has an accuracy of {reached_db:.1f} dB on unused states"
        raise CheckError(
            f"the fit of board {self.name} {result}, and board.model_accuracy_db is {needed_db:g}. "
            f"Likely cause: {self._cause()}{self._data.cable_doubt}"
        )
