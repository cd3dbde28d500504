"""Drawing the paper's ten result panels."""

from pathlib import Path
from typing import Any

import attrs

from milac_hw._arrays import Array
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing
from milac_hw.files._tables import write_table
from milac_hw.records._figures import panels, save_figure
from milac_hw.studies._claims import Claim, check_claims
from milac_hw.studies._paper import ANTENNAS, LARGE_G, POWERS_DBM, SMALL_G, SNRS_DB, PaperData, gather
from milac_hw.studies._running import Progress
from milac_hw.studies._table import LABELS

_ESTIMATORS = {"perfect": ("perfect CSI", "C2"), "mmse": ("MMSE", "C0"), "ls": ("LS", "C3")}
_RESULTS = {"nmse": "nmse_db", "sum_rate": "sum_rate", "effective_sum_rate": "effective_sum_rate"}
_REGIMES = {"small": SMALL_G, "large": LARGE_G}
_PANELS = [f"{name}_G{groups}" for name in _RESULTS for groups in (2, 8)]
_PANELS += [f"{name}_complexity_{regime}_G" for name in ("estimation", "beamforming") for regime in _REGIMES]


@attrs.frozen(eq=False)
class _Curve:
    label: str
    values: Array
    style: dict[str, Any]
    interval: Array | None = None


@attrs.frozen(eq=False)
class _Panel:
    title: str
    x_name: str
    x: tuple[int, ...]
    y_name: str
    curves: list[_Curve]

    def draw(self, axis: Any) -> None:
        for curve in self.curves:
            axis.plot(self.x, curve.values, label=curve.label, fillstyle="none", **curve.style)
        labels = {"snr_db": "SNR (dB)", "transmit_dbm": "$P_T$ (dBm)", "antennas": "antennas, M"}
        axis.set(
            title=self.title, xlabel=labels[self.x_name], ylabel=LABELS.get(self.y_name, "real operations per block")
        )
        if self.x_name == "antennas":
            axis.set(yscale="log", xticks=self.x)
            axis.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)
        else:
            axis.legend(fontsize=8)

    def rows(self) -> list[dict[str, object]]:
        return [
            {"curve": curve.label, self.x_name: x, self.y_name: curve.values[index].item()}
            | ({} if curve.interval is None else {f"{self.y_name}_ci": curve.interval[index].item()})
            for curve in self.curves
            for index, x in enumerate(self.x)
        ]


def _simulated(data: PaperData, result: str, groups: int) -> _Panel:
    errors = result == "nmse_db"
    curves = [
        _Curve(
            f"{system}, {name}",
            data.curve(result, groups, system, estimator),
            {"color": colour, **style},
            data.curve(f"{result}_ci", groups, system, estimator),
        )
        for estimator, (name, colour) in _ESTIMATORS.items()
        if not (errors and estimator == "perfect")
        for system, style in (("digital", {"linestyle": "--", "marker": "x"}), ("MiLAC", {"marker": "o"}))
    ]
    x_name, x = ("snr_db", SNRS_DB) if errors else ("transmit_dbm", POWERS_DBM)
    return _Panel(f"G = {groups}", x_name, x, result, curves)


def _counted(data: PaperData, name: str, regime: str) -> _Panel:
    curves = []
    both = name == "estimation"
    for estimator in ("mmse", "ls") if both else ("mmse",):
        label = estimator.upper() if both else "R-ZF"
        style = {"color": "black", "linestyle": "--", "marker": "x" if estimator == "mmse" else "+"}
        curves.append(_Curve(f"digital {label}", data.count(f"digital_{name}", 1, estimator), style))
        if both and regime == "small":  # the virtual scheme's two estimators cost the same
            if estimator == "mmse":
                continue
            label = "LS and MMSE"
        for index, groups in enumerate(_REGIMES[regime]):
            style = {"color": f"C{index}", "marker": "os^"[index], "linestyle": ":" if label == "LS" else "-"}
            curves.append(_Curve(f"MiLAC {label}, G = {groups}", data.count(name, groups, estimator), style))
    return _Panel(f"{name.capitalize()}, {regime} G", "antennas", ANTENNAS, "operations", curves)


def _save(stem: Path, drawn: list[_Panel], suffixes: tuple[str, ...]) -> None:
    figure, axes = panels(len(drawn), 4.6 * len(drawn), 4.2)
    for panel, axis in zip(drawn, axes, strict=True):
        panel.draw(axis)
    for suffix in suffixes:
        save_figure(figure, stem.with_suffix(suffix), 130)


def reproduce(
    out: PathLike,
    *,
    blocks: int = 50,
    drops: int = 10,
    seed: int = 1,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[Claim]:
    """Simulate and draw the paper's ten result panels, and check its claims.

    Args:
        out: The folder for each panel as PNG, PDF and CSV, and for overview.png and claims.csv.
        blocks: The coherence blocks for each point and user drop.
        drops: The user drops that each point is the mean of.
        seed: Chooses every random draw.
        workers: The number of local processes; one for each core by default.
        overwrite: Whether files that exist may be replaced.
        progress: Called with the work that is done, and the total.
    """
    folder = Path(out)
    for name in (
        "overview.png",
        "claims.csv",
        *(panel + kind for panel in _PANELS for kind in (".png", ".pdf", ".csv")),
    ):
        refuse_existing(folder / name, overwrite)
    data = gather(blocks, drops, seed, workers, progress)
    drawn = [_simulated(data, result, groups) for result in _RESULTS.values() for groups in (2, 8)]
    drawn += [_counted(data, name, regime) for name in ("estimation", "beamforming") for regime in _REGIMES]
    by_name = dict(zip(_PANELS, drawn, strict=True))
    for name, panel in by_name.items():
        _save(folder / name, [panel], (".png", ".pdf"))
        write_table(folder / f"{name}.csv", panel.rows())
    overview = [by_name[name] for name in ("nmse_G2", "sum_rate_G2", "estimation_complexity_small_G")]
    _save(folder / "overview", overview, (".png",))
    claims = check_claims(data)
    write_table(folder / "claims.csv", [attrs.asdict(claim) for claim in claims])
    return claims
