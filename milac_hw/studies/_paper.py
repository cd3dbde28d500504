"""The data behind the paper's ten result panels."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.control._plan import make_plan
from milac_hw.radio._operations import count_operations
from milac_hw.setup._loading import load_setup
from milac_hw.studies._running import Progress
from milac_hw.studies._sweep import sweep

SNRS_DB = (-10, -5, 0, 5, 10, 15, 20)
POWERS_DBM = (0, 5, 10, 15, 20, 25, 30, 35, 40)
ANTENNAS = (256, 512, 768, 1024, 2048)
SMALL_G, LARGE_G = (1, 2, 4), (8, 16)
SCHEMES = {"MiLAC": "auto", "digital": "digital"}


@attrs.frozen
class PaperData:
    """Tidy tables of estimation error, of rates, and of operation counts."""

    errors: Sequence[Mapping[str, Any]]
    rates: Sequence[Mapping[str, Any]]
    counts: Sequence[Mapping[str, Any]]

    def curve(self, result: str, groups: int, system: str, estimator: str) -> Array:
        """A result against SNR (the NMSE columns) or against P_T."""
        wanted = {"channel.groups": groups, "training.scheme": SCHEMES[system], "training.estimator": estimator}
        rows = self.errors if result.startswith("nmse") else self.rates
        return np.array([row[result] for row in rows if wanted.items() <= row.items()], float)

    def count(self, name: str, groups: int, estimator: str = "mmse") -> Array:
        """A column of the counts against M."""
        return np.array([row[name] for row in self.counts if (row["groups"], row["estimator"]) == (groups, estimator)])


def _counts(antennas: int, groups: int) -> list[dict[str, Any]]:
    rows = []
    for estimator in ("ls", "mmse"):
        keys = {"system.antennas": antennas, "channel.groups": groups, "training.estimator": estimator}
        plan = make_plan(load_setup("paper", keys))
        scheme, dimension = plan.subspace.scheme, plan.subspace.dimension
        ranks, sizes = zip(*((group.rank, len(group.users)) for group in plan.subspace.groups), strict=True)
        symbols = plan.design.coherence_symbols
        counts = count_operations(scheme, antennas, dimension, ranks, sizes, symbols, estimator=estimator)
        point = {"antennas": antennas, "groups": groups, "estimator": estimator}
        rows.append(point | {"scheme": scheme, "dimension": dimension} | attrs.asdict(counts))
    return rows


def gather(blocks: int, drops: int, seed: int, workers: int | None, progress: Progress | None) -> PaperData:
    """Simulate the paper's system, and count its operations from the computed ranks."""
    report = progress or (lambda _done, _total: None)
    shared = {"channel.groups": (2, 8), "training.scheme": tuple(SCHEMES.values())}

    def run(part: int, grid: Mapping[str, Sequence[object]]) -> list[dict[str, Any]]:
        def advance(done: int, total: int) -> None:
            report(100 * part + 100 * done // total, 300)

        options: dict[str, Any] = {"blocks": blocks, "drops": drops, "seed": seed, "workers": workers}
        return sweep(load_setup("paper"), {**shared, **grid}, progress=advance, **options).rows

    errors = run(0, {"training.estimator": ("ls", "mmse"), "training.snr_db": SNRS_DB})
    rates = run(1, {"training.estimator": ("perfect", "ls", "mmse"), "system.transmit_dbm": POWERS_DBM})
    sizes = [(antennas, groups) for groups in SMALL_G + LARGE_G for antennas in ANTENNAS]
    counts = []
    for done, size in enumerate(sizes, 1):
        counts += _counts(*size)
        report(200 + 100 * done // len(sizes), 300)
    return PaperData(errors, rates, counts)
