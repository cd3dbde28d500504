"""Seeded runs give what they gave when they were stored."""

import runpy
from pathlib import Path

import numpy as np
import pytest

PINNED = runpy.run_path(str(Path(__file__).with_name("pinned_runs.py")))
STORED = dict(np.load(PINNED["FILE"]))


@pytest.mark.parametrize("name", PINNED["RUNS"])
def test_a_run_gives_its_stored_results(name, pytestconfig):
    """A search turns the last digit of a processor's rounding into other codes, which give nearly the same rate."""
    found = PINNED["run"](name)
    then = {part: STORED[f"{name}: {part}"] for part in found}
    rounds_alike = STORED[f"{name}: arithmetic"] == PINNED["arithmetic"]() and not pytestconfig.getoption("--nudge")
    if rounds_alike or ("codes" not in found and "lossless" not in name):
        for part, values in found.items():
            np.testing.assert_allclose(values, then[part], rtol=1e-5, err_msg=part)
    else:
        assert found["rates"].mean() == pytest.approx(then["rates"].mean(), rel=0.12)
        assert np.median(np.abs(found.get("codes", 0) - then.get("codes", 0))) < 100
