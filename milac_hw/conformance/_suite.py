"""The requirements as pytest tests, which the plugin collects."""

import shlex

import pytest

from milac_hw.conformance._plugin import RESULTS, SETUP
from milac_hw.conformance._requirements import Requirement
from milac_hw.conformance._runner import DEFAULT_BUDGET_S, DEFAULT_EXAMPLES, run_trial, subjects
from milac_hw.conformance._trial import Trial
from milac_hw.control._plan import make_plan
from milac_hw.devices._bench import Bench
from milac_hw.setup._builder import hardware_design
from milac_hw.setup._schema import Setup


def _has_radio(setup: Setup) -> bool:
    """Known before the bench is opened, by an option that every radio needs."""
    return any("transmit_full_scale_dbm" in table for table in setup.instruments.values())


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    work = subjects(hardware_design(setup := metafunc.config.stash[SETUP]), has_radio=_has_radio(setup))
    metafunc.parametrize(("requirement", "subject"), work, ids=[f"{r.number}-{subject}" for r, subject in work])


def test_requirement(
    requirement: Requirement, subject: str, milac_setup: Setup, milac_bench: Bench, pytestconfig: pytest.Config
) -> None:
    seed = int(pytestconfig.getoption("--hypothesis-seed", None) or 1)
    trial = Trial(make_plan(milac_setup), milac_bench, seed, DEFAULT_EXAMPLES, DEFAULT_BUDGET_S / 10)
    result = run_trial(trial, requirement, subject, strict=pytestconfig.getoption("--milac-strict"))
    pytestconfig.stash.setdefault(RESULTS, []).append(result)
    if result.outcome == "skipped":
        pytest.skip(result.explain())
    if result.outcome == "failed":
        source = pytestconfig.getoption("--milac-setup")
        repeat = shlex.join(
            ["pytest", f"--milac-setup={source}", f"--hypothesis-seed={seed}", "-k", f"{result.requirement}-{subject}"]
        )
        pytest.fail(f"{result.text}\n{result.explain()}\nrepeat: {repeat}", pytrace=False)
