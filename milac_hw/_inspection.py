"""What a file holds. It knows the files of every package, and so stands above them all."""

import contextlib
import csv
import json
import os
import re
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, as_pairs, decibels
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw.boards._calibration import Calibration, calibration_lines, load_calibration
from milac_hw.boards._network import taken_ports
from milac_hw.calibration._journal import JOURNAL_FORMAT
from milac_hw.control._learning import LEARNING_FORMAT
from milac_hw.devices._correction import Correction
from milac_hw.files._archive import archive_kind, is_archive
from milac_hw.files._arrays import read_array
from milac_hw.files._database import application_id, from_blob
from milac_hw.files._disk import PathLike, read_start, read_text, user_path
from milac_hw.files._port_order import port_lines
from milac_hw.files._reading import reading
from milac_hw.files._statistics import load_statistics
from milac_hw.files._touchstone import is_touchstone, read_touchstone
from milac_hw.records._reader import open_run, recorded_lines
from milac_hw.setup._builder import stages_in_setup
from milac_hw.setup._loading import built_in, load_setup, to_tables, to_toml
from milac_hw.studies._checkpoint import SWEEP_FORMAT
from milac_hw.tuning._direct_tuner import load_tuner, tuner_lines

_Found = tuple[dict[str, Any], list[tuple[str, str]]]
_MEASURING_ERROR_DB = 0.5
_SETUP = rb"version = \d|# Written by milac emulate"
_OUTPUTS = (
    (
        r"[a-z_]+\.[a-z_.]+,.*scheme,dimension|claim,test,found|curve,|block,nmse_db|design,family",
        "table",
        "A table of results",
    ),
    (r"\* MiLAC with", "netlist", "An ngspice subcircuit"),
    (r"<!doctype html>", "report", "An HTML page, for a browser"),
    (r"<testsuite ", "junit", "Conformance results as JUnit XML"),
    (r".PNG\r\n|%PDF-|<\?xml[^>]*>\s*<!DOCTYPE svg", "figure", "A figure, for an image viewer"),
    (r"Each CSV file here", "instructions", "The instructions of an offline plan"),
    (r"\d{4}-\d\d-\d\d [\d:,]+ \S+ at \S+ [<>] ", "traffic", "A log of instruments' messages"),
)


@shown
@attrs.frozen(eq=False)
class Description:
    """What a file holds.

    Attributes:
        facts: What `milac inspect --json` prints, with a matrix or S-parameters as an array. "kind" names the format.
        lines: What `milac inspect` prints, as pairs of a label and a text.
    """

    facts: dict[str, Any]
    lines: list[tuple[str, str]]

    def _view(self) -> View:
        return View(self.lines)


def _preview(array: Array) -> str:
    return np.array2string(array if array.imag.any() else array.real, precision=4, threshold=100, max_line_width=100)


def _describe_run(path: Path) -> _Found:
    with open_run(path) as run:
        summary = run.summary()
        about = {
            "created": run.created,
            "versions": run.versions,
            "bench": run.bench,
            "setup": run.setup and to_tables(run.setup),
        }
        lines = [("Run", f"recorded {run.created} by milac-hw {run.versions['milac-hw']}")]
        lines += recorded_lines(run, summary)
        return {"kind": "run", **summary, **about}, lines + [
            (role, item["identity"]) for role, item in run.bench.items()
        ]


def describe_calibration(calibration: Calibration) -> _Found:
    boards = calibration.boards
    faults = [{"board": name, **attrs.asdict(fault)} for name, board in boards.items() for fault in board.faults]
    chains = {"uplink": calibration.uplink_chains, "downlink": calibration.downlink_chains}
    kinds = {name: board.model.pack()[0]["kind"] for name, board in boards.items()}
    result = {
        "kind": "calibration",
        "frequency_hz": calibration.frequency_hz,
        "bandwidth_hz": calibration.bandwidth_hz,
        "band_accuracy_db": min((own for board in boards.values() for own in board.band_accuracy_db), default=None),
        "date": calibration.date,
        "states": max(board.states for board in boards.values()),
        "accuracy_db": min(board.accuracy_db for board in boards.values()),
        "boards": {
            name: {"identity": b.identity, "states": b.states, "accuracy_db": b.accuracy_db, "model": kinds[name]}
            for name, b in boards.items()
        },
        "faults": faults,
        "switch_errors_db": {name: board.ways and -board.ways.spread_db for name, board in boards.items()},
        "chains": {
            name: c and {"gains": as_pairs(c.gains), "delays_s": c.delays_s.tolist()} for name, c in chains.items()
        },
    }
    return result, calibration_lines(calibration)


def _passive_or_active(gain_db: float) -> str:
    if gain_db > _MEASURING_ERROR_DB:
        return "active"
    return "passive" if gain_db < 1e-8 else "passive to within the error of a measurement"


def _describe_touchstone(path: Path, frequency_hz: float | None) -> _Found:
    data = read_touchstone(path)
    frequencies, s = data.frequency_hz, data.s
    if frequency_hz is not None:
        frequencies, s = np.array([frequency_hz]), data.at(frequency_hz)[None]
    largest = np.linalg.norm(s, 2, axis=(1, 2)).max()
    lines = [
        (
            "Touchstone",
            f"{s.shape[1]} ports, {len(s)} frequencies from {frequencies[0]:.9g} to {frequencies[-1]:.9g} Hz",
        ),
        ("File's reference", data.reference),
        *((f"Port {number}", name) for number, name in enumerate(data.port_names, 1)),
        ("Largest gain", f"{(gain_db := decibels(largest**2)):.2f} dB, so it is {_passive_or_active(gain_db)}"),
        ("Largest |Sik − Ski|", f"{np.abs(s - s.swapaxes(1, 2)).max():.3g}"),
        (f"S at {frequencies[0]:.9g} Hz, 50 Ω", _preview(s[0])),
    ]
    result = {"kind": "touchstone", "frequency_hz": frequencies.tolist(), "s": s}
    if data.port_names:
        result["port_names"] = data.port_names
    return result, lines


def _describe_setup(source: PathLike) -> _Found:
    setup = load_setup(source)
    result: dict[str, Any] = {"kind": "setup", "setup": to_tables(setup)}
    lines = [("Setup", to_toml(setup))]
    if setup.board.network is not None:
        try:
            result["network_ports"] = {name: taken_ports(own.model) for name, own in stages_in_setup(setup).items()}
        except InputError as error:  # the setup itself is valid, and its files may lie on another computer
            lines.append(("Ports", f"unknown: {error}"))
        for name, ports in result.get("network_ports", {}).items():
            if ports is not None:
                lines += [(f"Board {name}", "the ports of its file are taken as follows"), *port_lines(ports)]
    return result, lines


def _describe_array(path: Path, variable: str | None) -> _Found:
    array = read_array(path, variable)
    lines = [("Array", f"{' × '.join(map(str, array.shape))}, {'complex' if array.imag.any() else 'real'}")]
    if array.ndim == 2:
        singular = np.linalg.svd(array, compute_uv=False)
        lines.append(("Singular values", f"{singular[0]:.4g} down to {singular[-1]:.4g}"))
    result = {"kind": "matrix", "shape": array.shape, "matrix": array}
    return result, [*lines, ("Values", _preview(array))]


def _facts(kind: str, title: str, **facts: Any) -> _Found:
    return {"kind": kind, **facts}, [
        (title, ""),
        *((name.replace("_", " "), str(value)) for name, value in facts.items()),
    ]


def _describe_sweeps(path: Path) -> _Found:
    with contextlib.closing(JOURNAL_FORMAT.open(path)) as database, reading(path, "measurements"):
        definition, finished = database.execute("SELECT json, finished FROM header").fetchone()
        sweeps = dict(database.execute("SELECT board, count(*) FROM sweeps GROUP BY board"))
        states = {name: len(from_blob(npy)) for name, npy in database.execute("SELECT board, npy FROM states")}
        facts = json.loads(definition) | {"states": states, "sweeps": sweeps, "finished": bool(finished)}
    return _facts("calibration sweeps", "The sweeps of a calibration", **facts)


def _describe_learning(path: Path) -> _Found:
    with contextlib.closing(LEARNING_FORMAT.open(path)) as database, reading(path, "learning"):
        facts = json.loads(database.execute("SELECT json FROM header").fetchone()[0])
        (facts["blocks"],) = database.execute("SELECT count(*) FROM blocks").fetchone()
    return _facts("learning", "Unfinished learning of the channel statistics", **facts)


def _describe_checkpoint(path: Path) -> _Found:
    with contextlib.closing(SWEEP_FORMAT.open(path)) as database, reading(path, "sweep"):
        definition = json.loads(database.execute("SELECT json FROM header").fetchone()[0])
        facts = {"keys": list(definition["grid"][0]), "points": len(definition["grid"])}
        facts |= {name: definition[name] for name in ("blocks", "drops", "seed", "setup")}
        (facts["finished_tasks"],) = database.execute("SELECT count(*) FROM tasks").fetchone()
    return _facts("sweep checkpoint", "The checkpoint of a sweep", **facts)


def _describe_json(path: Path) -> _Found:
    with reading(path, "plan or SigMF"):
        content = json.loads(read_text(path))
        if "global" not in content:
            boards = {
                name: {"identity": b["identity"], "states": len(b["states"])} for name, b in content["boards"].items()
            }
            return _facts("plan", "An offline plan", frequency_hz=content["frequency_hz"], boards=boards)
        header = {
            name.removeprefix("core:"): value for name, value in content["global"].items() if name != "core:sha512"
        }
        return _facts("sigmf", "A SigMF recording", **header, segments=len(content["captures"]))


def _describe_export(path: Path) -> _Found | None:
    from scipy.io import whosmat

    # Any other file is left to the reader of arrays, which says what is wrong with it.
    with contextlib.suppress(InputError), reading(path, "export"):
        if path.suffix.lower() == ".mat":
            shapes = {name: list(shape) for name, shape, _ in whosmat(str(path))}
        else:
            with np.load(path, allow_pickle=False) as arrays:
                shapes = {name: list(arrays[name].shape) for name in arrays} if "setup" in arrays else {}
        if {"captures", "setup"} <= shapes.keys():
            return _facts("export", "An exported run; --variable shows one array", variables=shapes)
    return None


def _describe_output(path: Path) -> _Found | None:
    """The other files that we write, each by how it starts."""
    start = read_start(path, 256).decode("utf-8", "replace")
    for pattern, kind, title in _OUTPUTS:
        if re.match(pattern, start):
            if kind != "table":
                return _facts(kind, title, bytes=path.stat().st_size)
            header, *rows = csv.reader(read_text(path).splitlines())
            return _facts(kind, title, columns=header, rows=len(rows))
    return None


def _describe(path: Path, variable: str | None, frequency_hz: float | None) -> _Found:
    if path.is_dir():
        path = next((own for name in ("plan.json", "checkpoint.sqlite") if (own := path / name).is_file()), path)
    if path.suffix.lower() == ".sigmf-data":
        path = path.with_suffix(".sigmf-meta")
    if (number := application_id(path)) is not None:
        others = {
            JOURNAL_FORMAT.application_id: _describe_sweeps,
            SWEEP_FORMAT.application_id: _describe_checkpoint,
            LEARNING_FORMAT.application_id: _describe_learning,
        }
        return others.get(number, _describe_run)(path)
    if is_touchstone(path):
        return _describe_touchstone(path, frequency_hz)
    if archive_kind(path) == "statistics":
        found = load_statistics(path)
        groups = {"group_users": [(group.users + 1).tolist() for group in found.groups]}
        gains = {"path_gain_db": [round(decibels(gain), 2) for gain in found.path_gains]}
        return _facts(
            "statistics",
            "Channel statistics",
            source=found.source,
            antennas=len(found.groups[0].basis),
            **groups,
            **gains,
        )
    if archive_kind(path) == "tuner":
        tuner = load_tuner(path)
        return {"kind": "tuner", "method": tuner.method, "share": tuner.share}, tuner_lines(tuner)
    if archive_kind(path) == "analyzer correction":
        correction = Correction.load(path)
        band = correction.frequencies_hz[[0, -1]].tolist()
        return _facts("analyzer correction", "An analyzer's error terms", analyzer=correction.identity, band_hz=band)
    if is_archive(path):
        return describe_calibration(load_calibration(path))
    if re.match(rb'{\s*"(format": "milac-hw plan|global)"', read_start(path, 64)):
        return _describe_json(path)
    if variable is None and (known := _describe_output(path) or _describe_export(path)):
        return known
    return _describe_array(path, variable)


def inspect_file(file: PathLike, *, variable: str | None = None, frequency_hz: float | None = None) -> Description:
    """Say what a file holds, as `milac inspect` does.

    Args:
        file: A matrix, Touchstone or setup file, a built-in setup's name, or any file that milac-hw wrote.
        variable: The variable to read from a .mat or .npz file.
        frequency_hz: The one frequency at which to show a Touchstone file, in Hz.
    """
    path = user_path(os.fspath(file))
    if built_in(file) or path.suffix.lower() == ".toml" or (path.is_file() and re.match(_SETUP, read_start(path, 64))):
        return Description(*_describe_setup(file))
    return Description(*_describe(path, variable, frequency_hz))
