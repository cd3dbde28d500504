"""What the results of sweeps and comparisons share: the users' samples, and their files."""

import abc
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import brief, dataframe
from milac_hw._errors import InputError, StateError
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing
from milac_hw.files._tables import write_columns, write_table
from milac_hw.records._figures import panels, save_figure
from milac_hw.studies._axes import as_text, given_axes

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_FIGURES = ("png", "pdf", "svg")
_MOST_STEPS = 2000


class Study(abc.ABC):
    """The methods on samples need a study that was run with `samples=True`."""

    __slots__ = ()
    _stem: ClassVar[str]
    _formats: ClassVar[tuple[str, ...]] = ("csv", *_FIGURES)
    rows: list[dict[str, Any]]
    _sinrs: list[Array] | None

    @property
    @abc.abstractmethod
    def _naming(self) -> Sequence[str]:
        """The columns that tell the rows apart."""

    @abc.abstractmethod
    def _label(self, row: dict[str, Any]) -> str: ...

    @abc.abstractmethod
    def _write(self, path: Path) -> None:
        """The file that is not a table."""

    def to_dataframe(self) -> "pandas.DataFrame":
        """`rows` as a pandas table. A result that a row lacks is NaN."""
        return dataframe(self.rows)

    def _kept(self) -> list[tuple[dict[str, Any], Array]]:
        if self._sinrs is None:
            raise StateError("this study kept no samples; run it with samples=True")
        return [({key: row[key] for key in self._naming}, own) for row, own in zip(self.rows, self._sinrs, strict=True)]

    def _samples(self) -> dict[str, Array]:
        parts = []
        for names, sinrs in self._kept():
            named = {key: np.empty(sinrs.size, object) for key in names}
            for key, column in named.items():
                column.fill(names[key])
            places = dict(zip(("drop", "block", "user"), np.indices(sinrs.shape).reshape(3, -1), strict=True))
            parts.append(named | places | {"sinr": sinrs.ravel(), "rate": np.log2(1 + sinrs.ravel())})
        return {name: np.concatenate([own[name] for own in parts]) for name in parts[0]}

    def user_samples(self) -> "pandas.DataFrame":
        """A row for each user in each block: "drop", "block" and "user" from 0, its "sinr" as a ratio, and its "rate".

        The first columns name the point or the design. A user that was not served has an SINR of 0.
        """
        import pandas

        return pandas.DataFrame(self._samples()).infer_objects()

    def percentiles(self, percents: Sequence[float] = (5, 50, 95)) -> "pandas.DataFrame":
        """For each row, the rate in bit/s/Hz below which these `percents` of the users' samples lie."""
        return dataframe(percentile_rows(self, percents))

    def outage(self, rate: float = 1.0) -> "pandas.DataFrame":
        """For each row, the share of the users' samples that do not reach this `rate`, in bit/s/Hz."""
        return dataframe(names | {"outage": float((np.log2(1 + sinrs) < rate).mean())} for names, sinrs in self._kept())

    def plot_cdf(self, ax: Any = None) -> "Figure":
        """Draw how the users' rates are distributed, with a line for each row. `ax` is a matplotlib axis to use."""
        figure, (axis,) = panels(1, 6.4, 4.4) if ax is None else (ax.figure, given_axes(ax, 1))
        for place, (row, (_, sinrs)) in enumerate(zip(self.rows, self._kept(), strict=True)):
            shares = np.linspace(0, 1, min(sinrs.size, _MOST_STEPS) + 1)
            rates = np.quantile(np.log2(1 + sinrs), shares, method="inverted_cdf")
            label = self._label(row) + " (outside the model)" * bool(row.get("outside_model"))
            axis.step(rates, shares, ("-", "--", ":")[place // 10 % 3], where="post", label=as_text(label))
        axis.set(xlabel="a user's rate in a block (bit/s/Hz)", ylabel="cumulative probability", ylim=(0, 1))
        axis.legend(fontsize=8)
        return cast("Figure", figure)

    @classmethod
    def _writers(cls, formats: Sequence[str], *, samples: bool) -> dict[str, Callable[[Path, Any], object]]:
        if isinstance(formats, str) or set(formats) - set(cls._formats):
            raise InputError(f"formats must be a list of some of {', '.join(cls._formats)}, not {formats!r}")
        writers: dict[str, Callable[[Path, Any], object]] = {}
        for suffix in formats:
            is_table = suffix == "csv"
            writers[f"{cls._stem}.{suffix}"] = _write_rows if is_table else lambda path, own: own._write(path)
            if samples and is_table:
                writers["samples.csv"] = lambda path, own: write_columns(path, own._samples())
            elif samples and suffix in _FIGURES:
                writers[f"cdf.{suffix}"] = lambda path, own: save_figure(own.plot_cdf(), path, 150)
        return writers

    def save(self, folder: PathLike, formats: Sequence[str] | None = None, *, overwrite: bool = False) -> list[Path]:
        """Write the table and the figures to a `folder`, and return their paths.

        `formats` are as for the study itself, and all by default. Files that exist are replaced only with `overwrite`.
        """
        writers = self._writers(self._formats if formats is None else formats, samples=self._sinrs is not None)
        paths = {Path(folder, name): write for name, write in writers.items()}
        for path in paths:
            refuse_existing(path, overwrite)
        for path, write in paths.items():
            write(path, self)
        return list(paths)


def _write_rows(path: Path, study: Study) -> None:
    write_table(path, study.rows)


def percentile_rows(study: Study, percents: Sequence[float]) -> list[dict[str, Any]]:
    if not all(0 <= own <= 100 for own in np.ravel(percents)):
        raise InputError(f"percents must lie between 0 and 100, not {brief(percents)}")
    return [
        names | {f"rate_{own:g}%": float(np.percentile(np.log2(1 + sinrs), own)) for own in np.ravel(percents)}
        for names, sinrs in study._kept()
    ]
