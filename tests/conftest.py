import compileall
import functools
import gc
import os
import sys
from pathlib import Path

# The matrices are small, and several BLAS threads per test process only get in each other's way.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from threadpoolctl import threadpool_limits  # noqa: E402

threadpool_limits(1)
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("support")


def pytest_addoption(parser):
    parser.addoption("--nudge", type=float, default=0, help="Scale cells and draws by 1 + this, to find lucky tests.")
    parser.addoption("--rewrite-outputs", action="store_true", help="Renew the outputs that the manual shows.")


def pytest_configure(config):
    """A nudge of 1e-12 changes the rounding of all that follows, as another processor would."""
    config.addinivalue_line("markers", "exact: compares to 1e-12, or with another process, so it sees --nudge itself")
    if not (nudge := config.getoption("--nudge")):
        return
    import support
    from milac_hw._random import BlockStream
    from milac_hw.circuits import Branch

    def nudged(function):
        return functools.wraps(function)(lambda *given, **named: function(*given, **named) * (1 + nudge))

    for owner, name in (
        (Branch, "admittance"),
        (BlockStream, "draw"),
        (BlockStream, "first_draws"),
        (support, "gaussian"),
    ):
        setattr(owner, name, nudged(getattr(owner, name)))


def pytest_sessionstart(session):
    """Where Python writes no bytecode, each process that a test starts would compile the whole package again."""
    if not hasattr(session.config, "workerinput"):
        for folder in ("milac_hw", "calibration", "drivers", "simulator"):
            compileall.compile_dir(Path(__file__).parent.parent / folder, quiet=2)


def pytest_collection_finish():
    """The collected tests and their imports live to the end, so the garbage collector need not walk them again."""
    gc.freeze()


def pytest_runtest_setup(item):
    if item.config.getoption("--nudge") and item.get_closest_marker("exact"):
        pytest.skip("it would see the nudge itself")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def own_modules(tmp_path, monkeypatch):
    """What a test imports from its folder is forgotten afterwards."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests about files. Figures are still put together, but rendering each would take a second."""
    from matplotlib.figure import Figure

    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, *given, **named: save(Figure((1, 1)), *given, **named))
