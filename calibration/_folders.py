"""Folders of Touchstone files that a user measured: which state and which ports each file holds."""

import csv
import itertools
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.boards._cells import CellBoard
from milac_hw.calibration._states import FEWEST_STATES
from milac_hw.circuits._sweeps import Sweeps, assemble, driven_ports
from milac_hw.files._disk import LOOKALIKES, UNDECODED, read_text
from milac_hw.files._sheets import parse_number
from milac_hw.files._touchstone import is_touchstone, read_touchstone

STATES_FILE = "states.csv"
# As in -p3-p4, _p34, p3p4, _ports_3_4, -S34 and -3-4.
_PORT_LIST = r"(?:[-_. ]*(?:ports?|p|s)[-_. ]*\d++|[-_., ]+\d++)+"
_MARKED_PORT_LIST = r"(?<![a-z])(?:ports?|p|s)[-_. ]*\d+(?:[-_., ]*(?:port|p)\d+|[-_, ]\d+)*$"
_COLUMNS = "a column titled file, and one for each bias line: V1, V2… for volts, or code1, code2… for codes"
# A bias may be this share of its range from the nearest code's.
_BIAS_TOLERANCE = 1e-3
_FEWEST_VALUES = 4
# The states should span this share of each line's range.
_LEAST_REACH = 0.75
_log = logging.getLogger("milac_hw.calibration")


def _ports_in(text: str, size: int, ports: int) -> tuple[int, ...] | None:
    """The `size` different ports that the text lists, from 0. None unless it can be read in exactly one way."""
    numbers = re.findall(r"\d+", text)
    readings = [numbers] if len(numbers) == size else []
    if len(numbers) == 1 and size > 1:
        digits = numbers[0]
        for cuts in itertools.combinations(range(1, len(digits)), size - 1) if len(digits) <= 2 * size <= 16 else ():
            readings.append([digits[start:stop] for start, stop in itertools.pairwise((0, *cuts, len(digits)))])
    found = {tuple(int(number) - 1 for number in reading) for reading in readings}
    valid = [own for own in found if len(set(own) & set(range(ports))) == size]
    return valid[0] if len(valid) == 1 else None


def _ports_of(path: Path, listed: str, size: int, ports: int) -> tuple[int, ...]:
    if not listed and size == ports:
        return tuple(range(ports))
    if (own := _ports_in(listed, size, ports)) is None:
        example = "".join(f"-p{port}" for port in range(max(ports - size, 0) + 1, ports + 1))
        raise InputError(
            f"{path} has {size} ports, and its name does not say which of the board's {ports} they are; "
            f"end the name in the board's ports, in the analyzer's order, as in {example}{path.suffix}"
        )
    return own


def planned_sweeps(folder: Path, name: str, states: int, ports: int, frequency_hz: float) -> Sweeps:
    """From the files that are named after a plan's states, as main-07.s6p or main-07-p3-p5.s2p."""
    sweeps: Sweeps = {}
    for path in sorted(filter(is_touchstone, folder.iterdir())):
        if (found := re.match(rf"{name}[-_ ]?(\d+)(.*)", path.stem, re.IGNORECASE)) is None:
            continue
        if not 1 <= int(found[1]) <= states:
            raise InputError(f"{path} is named after state {found[1]}, but the plan has the states 1 to {states}")
        if found[2] and not re.fullmatch(_PORT_LIST, found[2], re.IGNORECASE):
            _log.warning("%s is left out, since its name is not like %s-07 or %s-07-p3-p5", path, name, name)
            continue
        s = read_touchstone(path).at(frequency_hz)
        if (place := (int(found[1]) - 1, _ports_of(path, found[2], len(s), ports))) in sweeps:
            raise InputError(f"{path} is the second file for its state and ports; keep one")
        sweeps[place] = s
    return sweeps


def completed(sweeps: Sweeps, names: Sequence[str], ports: int, folder: Path) -> Sweeps:
    """The sweeps, once they are seen to hold all of S in each named state.

    A 2-port that a one-path analyzer saw from one side alone is taken to be symmetric, with a warning.
    """
    one_side = ports == 2 and len({own for _, own in sweeps}) == 1
    if one_side and not any(driven_ports(s).all() for s in sweeps.values()):
        _log.warning(
            "the files hold one port's reflection alone, so the board is taken to be symmetric, with S22 = S11; "
            "if it is not, also measure it turned round, in files whose names end in -p2-p1"
        )
        sweeps = sweeps | {(state, own[::-1]): s for (state, own), s in sweeps.items()}
    if not len(missing := np.argwhere(np.isnan(assemble(sweeps, len(names), ports)))):
        return sweeps
    state, row, column = next((place for place in missing if place[1] != place[2]), missing[0])
    first, second = row + 1, column + 1
    if first == second and sweeps:
        remedy = "a one-path analyzer must also be turned round, so that each port is first in some file"
    else:
        stem = names[state]
        remedy = f"save all ports as {stem}.s{ports}p, or that pair as {stem}-p{first}-p{second}.s2p"
    raise InputError(
        f"{folder} lacks measurements of {len(set(missing[:, 0]))} states. "
        f"No file holds ports {first} and {second} of the state {names[state]}; {remedy}"
    )


def _table(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The titles in lower case, and the rows under them with their line numbers."""
    lines = read_text(path).translate(LOOKALIKES).split("\n")
    for start, delimiter in itertools.product(range(len(lines)), ",;\t"):
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        try:
            titles = [title.strip("# ").lower() for title in next(reader)]
            if "file" in titles and len(titles) > 1:
                rows = [(start + reader.line_num, [field.strip() for field in row]) for row in reader]
                return titles, [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]
        except csv.Error as error:
            raise InputError(f"{path}, line {start + reader.line_num}: {error}") from None
    raise InputError(f"{path} needs {_COLUMNS}")


def _bias_columns(path: Path, titles: list[str], lines: int) -> tuple[str, list[int]]:
    """Whether they hold "v" or "code", and each line's column."""
    found = {
        column: (match[1], int(match[2]))
        for column, title in enumerate(titles)
        if (match := re.fullmatch(r"(v|code)[ _]?(\d+)(?: *[(\[]v[)\]])?", title))
    }
    kinds, numbers = {kind for kind, _ in found.values()}, sorted(number for _, number in found.values())
    if len(kinds) != 1 or numbers != list(range(1, len(numbers) + 1)):
        raise InputError(f"{path} needs {_COLUMNS}. Its titles are {', '.join(titles)}")
    if len(numbers) != lines:
        raise InputError(
            f"{path} has {len(numbers)} bias lines, but the setup's board has {lines}; list them all, or describe "
            'your board with board.topology = "custom", board.cells and board.diodes'
        )
    return kinds.pop(), sorted(found, key=lambda column: found[column])


def _code(field: str, kind: str, model: CellBoard, bias_v: tuple[float, float]) -> int:
    """Raises ValueError with the cause."""
    text = field.lower().removesuffix("v") if kind == "v" else field
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) and kind == "code":
        text = text.replace(",", "")
    value, max_code = parse_number(text.replace(",", ".")), model.curves.max_code
    if value is None or value.imag or not np.isfinite(value):
        raise ValueError(f"{field[:40]!r} is not a number" if field else "a bias is missing")
    if kind == "code":
        if value.real % 1 or not 0 <= value.real <= max_code:
            raise ValueError(f"the code {field} is not a whole number from 0 to {max_code}; check board.bits")
        return int(value.real)
    if not model.biased:
        raise ValueError(f"{model.cell} cells take codes, not volts; title the columns code1, code2…")
    share = (value.real - bias_v[0]) / (bias_v[1] - bias_v[0])
    if not 0 <= share <= 1:
        raise ValueError(f"{value.real:g} V is outside board.bias_v, which is {bias_v[0]:g} to {bias_v[1]:g} V")
    if abs(round(share * max_code) / max_code - share) > _BIAS_TOLERANCE:
        raise ValueError(f"none of the {max_code + 1} codes gives {value.real:g} V; raise board.bits")
    return round(share * max_code)


def _check_coverage(path: Path, codes: Array, model: CellBoard, bias_v: tuple[float, float]) -> None:
    """States that were left out are like those that were fitted, so they cannot show what no state shows."""
    curves, lines = model.curves, codes.shape[1]
    for line, own in enumerate(codes.T, 1):
        if len(set(own)) < min(_FEWEST_VALUES, curves.max_code + 1):
            raise InputError(f"in {path}, bias line {line} must take at least {_FEWEST_VALUES} different values")
    if np.linalg.matrix_rank(codes - codes.mean(axis=0)) < min(lines, len(codes) - 1):
        raise InputError(f"in {path}, some bias lines always move together, so their cells cannot be told apart")
    # The real cell may change most where the drawn one does not, so the codes' own range counts too.
    reach = np.minimum(np.ptp(curves.position[codes], axis=0) / 2, np.ptp(codes, axis=0) / curves.max_code)
    if reach.min() < _LEAST_REACH:
        ends = np.sort(codes[:, reach.argmin()])[[0, -1]]
        volts = model.volts(ends, bias_v)
        span = "code {} to {}".format(*ends) if volts is None else "{:.3g} to {:.3g} V".format(*volts)
        _log.warning(
            "bias line %d was measured only from %s, so the model may be wrong in the rest of its tuning range",
            reach.argmin() + 1,
            span,
        )
    if lines > 2 and np.median((codes != np.median(codes, axis=0)).sum(axis=1)) < lines / 2:
        _log.warning("most states move only a few bias lines, so the accuracy may be lower when all of them move")


def _warn_of_copies(states: Sequence[tuple[int, ...]], names: Sequence[str], sweeps: Sweeps) -> None:
    """Neighbouring biases give so nearly the same S that the fit may not notice a file that was saved twice."""
    first_with: dict[bytes, int] = {}
    copied = {(first_with.setdefault(s.tobytes(), state), state) for (state, _), s in sweeps.items()}
    for first, second in sorted(copied):
        if states[first] != states[second]:
            _log.warning("%s and %s hold the very same data, although their biases differ", names[first], names[second])


def own_sweeps(
    folder: Path, model: CellBoard, bias_v: tuple[float, float], frequency_hz: float
) -> tuple[Array, list[str], Sweeps]:
    """The codes (states, lines), each state's first file, and the sweeps, as the folder's states.csv lists them.

    Rows with the same biases are one state if they hold different ports, and else a repeat of it.
    """
    path, ports = folder / STATES_FILE, model.topology.ports
    titles, rows = _table(path)
    kind, columns = _bias_columns(path, titles, len(model.topology.pairs))
    states: list[tuple[int, ...]] = []
    names: list[str] = []
    sweeps: Sweeps = {}
    listed: set[Path] = set()
    for line, row in rows:
        fields = row + [""] * (len(titles) - len(row))
        name = fields[titles.index("file")]
        try:
            if any(fields[len(titles) :]):
                raise ValueError("it has more entries than there are titles; with decimal commas, separate them by ;")
            if not name:
                raise ValueError("no file is named")
            if UNDECODED in name:
                raise ValueError("the file's name is in a legacy code page; save the table as UTF-8")
            if (file := folder / name.replace("\\", "/")) in listed:
                raise ValueError(f"{name} is listed twice")
            codes = tuple(_code(fields[column], kind, model, bias_v) for column in columns)
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        listed.add(file)
        s = read_touchstone(file).at(frequency_hz)
        marked = re.search(_MARKED_PORT_LIST, file.stem, re.IGNORECASE)
        ending = marked[0] if marked and (len(s) < ports or _ports_in(marked[0], len(s), ports)) else ""
        own = _ports_of(file, ending, len(s), ports)
        state = next((n for n, known in enumerate(states) if known == codes and (n, own) not in sweeps), len(states))
        if state == len(states):
            states.append(codes)
            names.append(name)
        sweeps[state, own] = s
    if len(set(states)) < FEWEST_STATES:
        raise InputError(f"{path} lists {len(set(states))} different states, and a calibration needs {FEWEST_STATES}")
    _check_coverage(path, np.array(states), model, bias_v)
    _warn_of_copies(states, names, sweeps)
    return np.array(states), names, completed(sweeps, [Path(name).stem for name in names], ports, folder)
