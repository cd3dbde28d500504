"""What a run returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from milac_hw._display import View, dataframe, shown
from milac_hw._errors import StateError
from milac_hw._remarks import OUTSIDE, Remark
from milac_hw.analysis._results import Block
from milac_hw.analysis._wording import summary_lines
from milac_hw.control._plan import Plan
from milac_hw.records._figures import add_notes, blocks_figure
from milac_hw.records._reader import open_run
from milac_hw.records._rows import table_row, with_remarks

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class _InFile(Sequence[Block]):
    """A run's blocks, read as they are asked for."""

    def __init__(self, path: Path, count: int) -> None:
        self._path, self._count = path, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: Any) -> Any:
        chosen = range(self._count)[position]
        with open_run(self._path) as run:
            return [run[own] for own in chosen] if isinstance(chosen, range) else run[chosen]

    def __iter__(self) -> Iterator[Block]:
        with open_run(self._path) as run:
            yield from run


@shown
class RunResult:
    """What `BaseStation.run` and `run_setup` return. Each entry of `summary()` is also an attribute.

    Rates are means over the blocks, in bit/s/Hz. A result that the bench cannot know is None.

    Attributes:
        sum_rate, effective_sum_rate, measured_sum_rate, sum_rate_radiated, sum_rate_at_drive: As in `Block`.
        nmse_db: The estimates' normalised squared error, in dB.
        insertion_loss_db, amplifier_gain_db, synthesis_error_db, evm, bit_error_rate: As in `Block`.
        linear_drive_dbm, bandwidth_hz: The boards' linear range and their bandwidth, as in `Compiled`.
        latency_s, power_w, bits_per_joule: The time to a new precoder, the supply's power, and the efficiency.
        uplink_sum_rate: The rate while the users send data. The other results of `Block` for the uplink are here too.
        remarks: All that the result must be read with, each as a `Remark`.
        advice: The texts of those that say what is wrong with this run.
        plan: The plan of the last block. `plan.statistics` holds what was learned or tracked.
        path: The file that the run was recorded in, or None.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> result = BaseStation(design, Twin(design, channel)).run(blocks=3)
        >>> result.effective_sum_rate < result.sum_rate, len(result.to_dataframe())
        (True, 3)
    """

    sum_rate: float
    effective_sum_rate: float
    measured_sum_rate: float
    sum_rate_radiated: float
    sum_rate_at_drive: float
    nmse_db: float | None
    insertion_loss_db: float
    amplifier_gain_db: float
    synthesis_error_db: float | None
    evm: float | None
    bit_error_rate: float | None
    linear_drive_dbm: float | None
    bandwidth_hz: float | None
    latency_s: float
    power_w: float
    bits_per_joule: float
    uplink_sum_rate: float | None
    advice: list[str]
    remarks: list[Remark]

    def __init__(
        self,
        plan: Plan,
        path: Path | None,
        _summary: dict[str, Any],
        _rows: list[dict[str, Any]] | None,
        _blocks: list[Block] | None = None,
        _about: Mapping[str, Any] | None = None,
        _digital: Callable[[], dict[str, Any] | None] = dict,
    ) -> None:
        vars(self).update({name: value for name, value in _summary.items() if name != "blocks"})
        self.remarks = [Remark(**own) for own in _summary.get("remarks", ())]
        self.plan, self.path, self._summary, self._rows = plan, path, _summary, _rows
        self._file, self._blocks, self._about = Path(path or "").absolute(), _blocks, dict(_about or {})
        self._digital = _digital

    @property
    def blocks(self) -> Sequence[Block]:
        """Each block. Those of a recorded run are read from its file as they are asked for."""
        if self.path is not None:
            return _InFile(self._file, self._summary["blocks"])
        if self._blocks is None:
            raise StateError("this run was too long to keep its blocks, or was told not to; record it with out=")
        return self._blocks

    def summary(self) -> dict[str, Any]:
        """Means over the blocks: what `milac run --json` prints."""
        return self._summary | {"out": None if self.path is None else str(self.path)}

    def _table(self) -> list[dict[str, Any]]:
        if self._rows is None and self._blocks is None and self.path is None:
            raise StateError("this run kept no rows; run it with keep_rows=True, or read its file with open_run")
        return with_remarks(self._rows or [table_row(block) for block in self.blocks], self.remarks)

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each block, with the columns of `milac export --format csv`."""
        return dataframe(self._table())

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the sum rate of each block, and the error of its estimate where that is known.

        On a matplotlib axis of your own, `ax`, it draws the rates alone.
        """
        if ax is not None:
            return blocks_figure(self._table(), None, (), ax)
        figure = blocks_figure(self._table(), self._summary["nmse_theory_db"], ())
        add_notes(figure, [f"Outside the model: {own}." for own in self.remarks if own.kind == OUTSIDE])
        return figure

    def _view(self) -> View:
        return View(run_lines(self))


def run_lines(result: RunResult) -> list[tuple[str, str]]:
    if "digital" not in result._about:  # it takes a run of its own, so it waits until it is shown
        result._about["digital"] = result._digital()
    lines = summary_lines(result.summary(), result.plan.design, result._about["digital"])
    return lines if result.path is None else [*lines, ("Recorded in", str(result.path))]
