"""A run in the formats of other tools."""

import json
import tarfile
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._arrays import Array, stacked
from milac_hw._errors import InputError
from milac_hw._version import __version__
from milac_hw.control._schedule import Epoch
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing, replacing, write_text
from milac_hw.files._statistics import save_statistics
from milac_hw.files._tables import write_table
from milac_hw.radio._statistics import Statistics
from milac_hw.records._reader import Run, check_run, epoch_of, require_blocks
from milac_hw.records._rows import block_row, table_row, with_remarks

_SUFFIXES = {".mat": "mat", ".npz": "npz", ".csv": "csv", ".stats": "stats"} | dict.fromkeys(
    (".sigmf", ".sigmf-meta", ".sigmf-data"), "sigmf"
)
_ARRAYS = (
    "captures",
    "estimate",
    "drive",
    "sinr",
    "measured_sinr",
    "channel",
    "constellation",
    "subcarrier_sinr",
    "transfer",
    "uplink_sinr",
)


def _with_gaps(values: Mapping[int, Any], blocks: int) -> Array:
    """A block without training, or without a new precoder, has NaN for what it lacks."""
    known = stacked(list(values.values()))
    if len(known) == blocks:
        return known
    whole = np.full((blocks, *known.shape[1:]), np.nan, np.result_type(known, float))
    whole[list(values)] = known
    return whole


def _variables(run: Run) -> dict[str, Any]:
    series: dict[str, dict[int, Any]] = defaultdict(dict)
    plan = run.plan
    epochs: list[Epoch] = []
    for position, block in enumerate(run):
        if not epochs or epochs[-1] is not block.epoch:
            epochs.append(epoch_of(block))
        values = block_row(block) | {"epoch": len(epochs) - 1} | {name: getattr(block, name) for name in _ARRAYS}
        if block.configuration is not None:
            sent = plan.models[plan.routes[1].tuned].encoding.pack(block.configuration)
            values |= {f"precoder_{name}": cells for name, cells in sent.items()}
        for name, value in values.items():
            if value is not None and np.size(value):
                series[name][position] = value
    # Stage A's cells among its outputs are large and usually never change.
    among: list[Array] = list(series.get("precoder_among_outputs", {}).values())
    constant = bool(among) and all(np.array_equal(cells, among[0]) for cells in among)
    if constant:
        del series["precoder_among_outputs"]
    fixed = {"basis": plan.subspace.basis, "path_gains": plan.path_gains, "frame_digital": run.frame_digital}
    fixed |= {"subcarrier_hz": plan.design.frequency_hz + plan.band.offsets_hz}
    if len(epochs) > 1 and plan.subspace.basis is not None:
        fixed["epoch_basis"] = stacked([epoch.plan.subspace.basis for epoch in epochs])
    variables: dict[str, Any] = {name: _with_gaps(values, len(run)) for name, values in series.items()}
    variables |= {"precoder_among_outputs": stacked(among[:1])} if constant else {}
    variables |= {name: array for name, array in fixed.items() if array is not None}
    for (board, slot), configuration in run.configurations().items():
        sent = plan.models[board].encoding.pack(configuration)
        variables |= {f"{board}_slot{slot}_{name}": cells for name, cells in sent.items()}
    texts = {"setup": run.description, "remarks": "\n".join(f"{own.code}: {own.text}" for own in run.remarks)}
    return variables | {"pilots": plan.pilots, "seed": run.seed} | texts


def _write_sigmf(run: Run, meta_path: Path, data_path: Path, archive: Path | None = None) -> None:
    """The uplink captures: one channel per RF chain, one capture segment per training frame."""
    import sigmf

    design, segments, annotations, start = run.design, [], [], 0
    with replacing(data_path) as temporary, temporary.open("wb") as data:
        for block in run:
            for frame, capture in enumerate(block.captures):
                data.write((samples := run.plan.band.modulate(capture)).T.astype("<c16").tobytes())
                # Without its place in the air's own samples, a frame would read as following the one before.
                sent = block.index * design.coherence_symbols + frame * epoch_of(block).plan.frame_symbols
                place = {"core:sample_start": start, "core:global_index": max(sent, start)}
                segments.append(place | {"core:frequency": design.frequency_hz})
                label = f"block {block.index} frame {frame}"
                annotations.append(
                    {"core:sample_start": start, "core:sample_count": samples.shape[1], "core:label": label}
                )
                start += samples.shape[1]
    form = "one sample per symbol"
    if (band := run.plan.band).shape:
        form = f"as OFDM symbols of {band.subcarriers} subcarriers whose prefix of {band.prefix} samples was made anew"
    header = {
        "core:datatype": "cf64_le",
        "core:sample_rate": design.symbol_rate_hz,
        "core:num_channels": run.plan.chains,
        "core:description": f"Uplink pilots after the MiLAC combiner, {form}, in square-root watts",
        "core:recorder": f"milac-hw {__version__}",
        "core:hw": run.bench["uplink_receiver"]["identity"],
    }
    recording = sigmf.SigMFFile({"global": header, "captures": segments, "annotations": annotations}, str(data_path))
    recording.validate()
    write_text(meta_path, json.dumps(json.loads(recording.dumps()), indent=1) + "\n")
    if archive is not None:
        with replacing(archive) as temporary, tarfile.open(temporary, "w", format=tarfile.PAX_FORMAT) as tar:
            for path in (data_path, meta_path):
                tar.add(path, f"{archive.stem}/{path.name}")


def export_paths(run: Run, path: Path, overwrite: bool) -> list[Path]:
    """The files that `export_run` would write, unless it would refuse them."""
    if (kind := _SUFFIXES.get(path.suffix.lower())) is None:
        raise InputError(f"cannot tell a format from {path.name}; end it in .mat, .npz, .csv, .stats or .sigmf-meta")
    paths = [path.with_suffix(".sigmf-meta"), path.with_suffix(".sigmf-data")] if kind == "sigmf" else [path]
    paths += [path] * (path.suffix.lower() == ".sigmf")
    for target in paths:
        refuse_existing(target, overwrite, [run.path])
    return paths


def export_run(run: Run, path: PathLike, *, overwrite: bool = False) -> list[Path]:
    """Convert a run to the format of another tool.

    Args:
        run: An open run.
        path: Its suffix gives the format. .mat and .npz hold the arrays and results of every block, and .csv the
            results alone. .sigmf-meta, with its .sigmf-data, holds the uplink captures, and .sigmf adds an archive
            of those two. .stats holds the last block's statistics, for `training.statistics_file`.
        overwrite: Whether files that exist may be replaced.

    Returns:
        The paths of the files.
    """
    check_run(run, "export_run")
    path = Path(path)
    paths, kind = export_paths(run, path, overwrite), _SUFFIXES[path.suffix.lower()]
    require_blocks(run)
    if kind == "sigmf":
        _write_sigmf(run, *paths)
    elif kind == "stats":
        last = epoch_of(run[-1]).plan
        save_statistics(last.statistics or Statistics(last.subspace.groups, last.path_gains), path, overwrite=overwrite)
    elif kind == "csv":
        write_table(path, with_remarks(map(table_row, run), run.remarks))
    else:
        from scipy.io import savemat

        variables = _variables(run)
        if kind == "mat" and max(np.asarray(value).nbytes for value in variables.values()) >= 2**31:
            raise InputError("this run has an array over the 2 GiB that a MATLAB 5 file holds; export it as .npz")
        with replacing(path) as temporary, temporary.open("wb") as file:
            if kind == "mat":
                savemat(file, variables)
            else:
                np.savez(file, **variables)
    return paths
