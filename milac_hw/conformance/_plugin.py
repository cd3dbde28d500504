"""The pytest plugin. `--milac-setup SETUP` adds the requirements to the tests, and serves two fixtures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from milac_hw._errors import InputError
from milac_hw.conformance._runner import Result
from milac_hw.conformance._verdict import Verdict
from milac_hw.devices._bench import Bench
from milac_hw.setup._benches import open_bench
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import Setup

SETUP, RESULTS = pytest.StashKey[Setup](), pytest.StashKey[list[Result]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--milac-setup", metavar="SETUP", help="Run the MiLAC conformance suite on this setup's bench.")
    parser.addoption("--milac-strict", action="store_true", help="Fail the requirements that cannot be tested.")


def pytest_configure(config: pytest.Config) -> None:
    if (source := config.getoption("--milac-setup")) is None:
        return
    if getattr(config.option, "numprocesses", None):
        raise pytest.UsageError("one bench cannot be shared between processes; drop -n or --milac-setup")
    try:
        config.stash[SETUP] = load_setup(source)
    except InputError as error:
        raise pytest.UsageError(str(error)) from None
    config.args.append(str(Path(__file__).with_name("_suite.py")))


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    if results := config.stash.get(RESULTS, None):
        terminalreporter.section("MiLAC conformance")
        terminalreporter.write_line(str(Verdict(results)))


@pytest.fixture(scope="session")
def milac_setup(pytestconfig: pytest.Config) -> Setup:
    """The setup that --milac-setup names. Without one, the test is skipped."""
    if SETUP not in pytestconfig.stash:
        pytest.skip("needs --milac-setup")
    return pytestconfig.stash[SETUP]


@pytest.fixture(scope="session")
def milac_bench(milac_setup: Setup) -> Iterator[Bench]:
    """That setup's bench, open for the whole session."""
    with open_bench(milac_setup) as bench:
        yield bench
