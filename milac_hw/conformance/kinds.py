"""The tests that every kind of board must pass."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pytest

from milac_hw._arrays import Array, complex_normal, energy
from milac_hw._errors import InputError
from milac_hw.boards._kind import BoardKind, synthesise
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import Configuration
from milac_hw.control._plan import make_plan
from milac_hw.files._touchstone import read_touchstone
from milac_hw.records._reader import open_run
from milac_hw.records._report import write_report
from milac_hw.records._station import BaseStation
from milac_hw.records._writer import RunWriter
from milac_hw.setup._benches import open_bench
from milac_hw.setup._compiling import compile_matrix
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import Setup

__all__ = ["BoardKindTests"]

_SMALL = {"system.antennas": 5, "system.users": 2, "channel.spacing": 0.5}


def _close(found: Array, expected: Array, tolerance: float = 1e-7) -> bool:
    return bool(np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected))


class BoardKindTests:
    """The pytest tests that every kind of board must pass. Subclass it as `class TestMine(BoardKindTests)`.

    Attributes:
        keys: The setup keys that choose your kind, as {"section.key": value}.
        architectures: The values of `precoding.architecture` that it supports.
        least_share: The share of the digital sum rate that it must keep, with a perfect estimate.
    """

    keys: ClassVar[Mapping[str, Any]] = {}
    architectures: ClassVar[tuple[str, ...]] = ("single", "cascade")
    least_share: ClassVar[float] = 0.9

    def _setup(self, changes: Mapping[str, Any] | None = None) -> Setup:
        return load_setup("paper", {**_SMALL, "precoding.architecture": "single", **self.keys, **(changes or {})})

    def _model(self) -> BoardKind:
        return make_plan(self._setup()).models["main"]

    def _states(self, model: BoardKind) -> list[Configuration]:
        cells = np.arange(len(model.topology.pairs))
        return [model.encoding.safe(), *(model.encoding.random(cells, np.random.default_rng(n)) for n in range(3))]

    def _target(self, model: BoardKind) -> Array:
        return complex_normal(np.random.default_rng(1), (model.topology.outputs, model.topology.inputs))

    def _rate(self, changes: Mapping[str, Any]) -> float:
        setup = self._setup({"training.estimator": "perfect", **changes})
        with open_bench(setup) as bench:
            station = BaseStation(setup, bench)
            return sum(station.run_block().sum_rate for _ in range(3))

    def test_it_takes_its_own_configurations_and_no_others(self) -> None:
        encoding = (model := self._model()).encoding
        assert not encoding.as_array(encoding.safe()).any()
        for state in self._states(model):
            encoding.check(state)
            for copy in (encoding.unpack(encoding.pack(state)), encoding.from_array(encoding.as_array(state).ravel())):
                assert np.array_equal(encoding.as_array(copy), encoding.as_array(state))
        with pytest.raises(InputError):
            encoding.check(np.zeros(len(model.topology.pairs) + 1, int))

    def test_it_is_passive_and_as_reciprocal_as_it_claims(self) -> None:
        for state in self._states(model := self._model()):
            s = model.scattering(state)
            assert s.shape == (model.topology.ports,) * 2
            assert np.linalg.norm(s, 2) <= 1 + 1e-9
            assert not model.reciprocal or _close(s.T, s)

    def test_its_twin_without_errors_is_its_model(self) -> None:
        with open_bench(self._setup()) as bench:
            for state in self._states(model := self._model()):
                bench.boards["main"].store(0, state)
                bench.boards["main"].select(0)
                assert _close(bench.analyzers["main"].measure(model.frequency_hz).s[0], model.scattering(state))

    @pytest.mark.parametrize("mixing", ["full", "phase"])
    def test_tuning_repeats_and_reports_what_the_circuit_gives(self, mixing: str) -> None:
        target, inputs = self._target(model := self._model()), model.topology.inputs
        coupled = complex_normal(np.random.default_rng(2), (len(target), len(target)))
        load = Load(0.3 * (coupled + coupled.T) / np.linalg.norm(coupled + coupled.T, 2))
        result, again = (synthesise(target, model, mixing=mixing, load=load) for _ in range(2))
        model.encoding.check(result.configuration)
        assert np.array_equal(
            model.encoding.as_array(result.configuration), model.encoding.as_array(again.configuration)
        )
        s = model.scattering(result.configuration)
        realised = np.linalg.solve(np.eye(len(target)) - s[inputs:, inputs:] @ load.reflection, s[inputs:, :inputs])
        assert _close(result.realised, realised)
        assert _close(model.loaded(result.configuration, load).forward(np.eye(inputs)), realised)
        error = energy(realised @ result.digital - target) / energy(target)
        assert error == pytest.approx(10 ** (result.error_db / 10), rel=1e-4, abs=1e-12)

    def test_it_is_exported(self, tmp_path: Path) -> None:
        compiled = compile_matrix(self._target(self._model()), self._setup())
        table, touchstone, netlist, *_ = compiled.save(tmp_path)
        assert _close(read_touchstone(touchstone).s[0], compiled.model.scattering(compiled.synthesis.configuration))
        assert len(table.read_text().splitlines()) > len(compiled.model.topology.pairs)
        assert len(netlist.read_text().splitlines()) > 3
        json.dumps(compiled.summary(), allow_nan=False)

    def test_it_is_recorded_and_reported(self, tmp_path: Path) -> None:
        with open_bench(setup := self._setup()) as bench:
            station = BaseStation(setup, bench)
            with RunWriter(tmp_path / "run.milac", station) as writer:
                writer.add(block := station.run_block())
        with open_run(tmp_path / "run.milac") as run:
            as_array = run.plan.models["main"].encoding.as_array
            assert np.array_equal(as_array(run[0].configuration), as_array(block.configuration))
            assert run.summary() == station.summary()
            write_report(run, tmp_path / "run.html")

    def test_the_loop_keeps_its_share_of_the_digital_rate(self) -> None:
        digital = self._rate({"training.scheme": "digital"})
        for architecture in self.architectures:
            assert self._rate({"precoding.architecture": architecture}) >= self.least_share * digital

    def test_a_users_zero_forcing_is_the_built_in_one(self) -> None:
        for architecture in self.architectures:
            own, built_in = (
                self._rate({"precoding.architecture": architecture, "precoding.method": method})
                for method in (lambda channel, *_: np.linalg.pinv(channel.T), "zf")
            )
            assert own == pytest.approx(built_in, rel=1e-6)
