"""The syntax of Touchstone 1 and 2, and the liberties that analyzers take with it."""

import re

import attrs
import numpy as np

from milac_hw._arrays import Array, transpose
from milac_hw._errors import InputError
from milac_hw._limits import MAX_ARRAY_BYTES
from milac_hw.files._disk import LOOKALIKES
from milac_hw.files._foreign import refuse_analyzer_text, refuse_markers
from milac_hw.files._port_comments import RENORMALISE, PortComments, read_port_comments

_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_OPTIONS = {"unit": tuple(_UNITS), "parameter": tuple("syzhg"), "format": ("ri", "ma", "db")}
_NOISE_COLUMNS = 5
# A mutual reference impedance under this share of the port's own is left out.
_WEAK_COUPLING = 0.01
Line = tuple[int, str]


@attrs.frozen(eq=False)
class NetworkData:
    """`matrices` (frequencies, N, N) as the file gives them, with references `z0` (frequencies, N).

    `waves` is the kind of wave, where the file names it.
    """

    frequency_hz: Array
    matrices: Array
    parameter: str
    z0: Array
    normalised: bool
    waves: str | None
    port_names: tuple[str, ...]


@attrs.define
class _Sections:
    """In lower case."""

    option: str | None = None
    keywords: dict[str, list[str]] = attrs.Factory(dict)
    data: list[Line] = attrs.Factory(list)


def _sections(text: str) -> _Sections:
    found, section = _Sections(), ""
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("!")[0].strip()
        if line.startswith("["):
            name, _, rest = line[1:].partition("]")
            name = " ".join(name.split())
            if section not in ("begin information", "end") or name == "end information":
                section, found.keywords[name] = name, rest.split()
        elif not line or section == "begin information":
            continue
        elif section == "end":
            raise InputError(f"line {number}: more follows [End]")
        elif line.startswith("#"):
            found.option = found.option or line
        elif section == "reference" and not _is_complete(found.keywords):
            found.keywords[section] += line.split()
        elif section != "noise data":
            found.data.append((number, line))
    return found


def _is_complete(keywords: dict[str, list[str]]) -> bool:
    return "number of ports" in keywords and len(keywords["reference"]) >= int(keywords["number of ports"][0])


def _options(line: str) -> tuple[dict[str, str], list[complex]]:
    """The words may come in any order, or be left out. R may list a resistance for each port."""
    options, resistances, listing = {"unit": "ghz", "parameter": "s", "format": "ma"}, [], False
    for word in re.sub(r"\br[ =]*(?=\d)", "r ", line[1:]).split():
        if name := next((name for name, choices in _OPTIONS.items() if word in choices), None):
            options[name], listing = word, False
        elif word == "r":
            listing = True
        elif listing and re.fullmatch(r"\(?[-+]?[\d.][-+\d.,ej]*\)?", word):
            resistances.append(complex(word.replace(",", ".")))
        elif not (resistances and word in ("ohm", "ohms")):
            raise InputError(f"the option line {line!r} is not understood at {word!r}")
    return options, resistances if resistances or listing else [50]


def _numbers(lines: list[Line]) -> tuple[Array, Array]:
    """All the numbers, and how many stand on each line."""
    text = "\n".join(line for _, line in lines).replace(";", " ")
    if "," in text:
        # Between blanks, a comma inside a number marks decimals. Any other comma separates.
        inside = not re.search(r"(?m),(?!\d)|,[-+\de]*,|^[^ \t\n]*,[^ \t\n]*$", text)
        if inside and "." in text:
            raise InputError("its numbers hold both commas and points; save it with decimal points alone")
        text = text.replace(",", "." if inside else " ")
    rows = [row.split() for row in text.replace("d", "e").split("\n")]
    values: list[float] = []
    for (number, line), row in zip(lines, rows, strict=True):
        try:
            values += map(float, row)
        except ValueError:
            raise InputError(f"line {number}: {line[:60]!r} is neither numbers nor a comment after '!'") from None
    return np.array(values), np.array([len(row) for row in rows])


def _records(lines: list[Line], size: int, ports: int, noise_may_follow: bool) -> Array:
    """A row of `size` numbers for each frequency, each of which starts a line."""
    values, counts = _numbers(lines)
    starts = np.cumsum(counts) - counts
    if noise_may_follow:
        heads = np.flatnonzero((starts % size == 0) & (counts > 0))
        drops = heads[1:][np.diff(values[starts[heads]]) <= 0]
        noise = next((line for line in drops if (counts[line:] == _NOISE_COLUMNS).all()), None)
        if noise is not None:
            values, counts, starts = values[: starts[noise]], counts[:noise], starts[:noise]
    needs = f"a {ports}-port has {size} numbers for each frequency"
    if len(counts) > 1 and (counts == counts[0]).all() and counts[0] % 2 and 1 < counts[0] != size:
        raise InputError(f"it has {counts[0]} columns, but {needs}; remove other traces, or correct the file's suffix")
    if (across := starts % size + counts > size).any():
        place = across.argmax()
        raise InputError(
            f"line {lines[place][0]}: the {counts[place]} numbers on it run past the end of a frequency, as {needs}; "
            "check the columns up to there, and the file's suffix"
        )
    if len(values) % size:
        raise InputError(f"it ends after {len(values) % size} numbers of a frequency, but {needs}; it may be cut short")
    return values.reshape(-1, size)


def _entries(records: Array, form: str) -> Array:
    refuse_markers(records)
    first, second = records[:, 1::2], records[:, 2::2]
    with np.errstate(all="ignore"):
        size = 10 ** (first / 20) if form == "db" else first
        entries = first + 1j * second if form == "ri" else size * np.exp(1j * np.radians(second))
    if not (np.isfinite(entries).all() and np.isfinite(records[:, 0]).all()):
        raise InputError("it holds NaN or infinity")
    if np.abs(entries).max() > 9e37:
        raise InputError("it holds a magnitude near 1e38, which stems from an instrument's marker for no value")
    return np.asarray(entries)


def _matrices(entries: Array, ports: int, layout: str, by_columns: bool) -> Array:
    if layout == "full":
        matrices = entries.reshape(-1, ports, ports)
        return np.ascontiguousarray(transpose(matrices)) if by_columns else matrices
    rows, columns = np.tril_indices(ports) if layout == "lower" else np.triu_indices(ports)
    matrices = np.empty((len(entries), ports, ports), complex)
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


def _commented_references(comments: PortComments, count: int, ports: int) -> Array:
    """A solver lists either an impedance for each port, or their whole matrix."""
    rows = comments.impedances or [comments.terminations] * count
    if len(rows) != count or {len(row) for row in rows} not in ({2 * ports}, {2 * ports**2}):
        kind = "Port Impedance" if comments.impedances else "TERM"
        raise InputError(f"its '{kind}' comments do not give {ports} impedances at each frequency")
    listed = np.array(rows, float).view(complex)
    if listed.shape[1] == ports:
        return listed
    z0 = listed[:, :: ports + 1]
    mutual = np.abs(listed.reshape(count, ports, ports)) * (1 - np.eye(ports))
    if (mutual > _WEAK_COUPLING * np.abs(z0)[..., None]).any():
        raise InputError(f"its 'Port Impedance' comments couple the ports to each other; {RENORMALISE}")
    return z0


def _references(found: _Sections, comments: PortComments, listed: list[complex], count: int, ports: int) -> Array:
    if count and (comments.impedances or comments.terminations):
        return _commented_references(comments, count, ports)
    if "reference" in found.keywords:
        listed = [complex(word.replace(",", ".")) for word in found.keywords["reference"]]
        if len(listed) != ports:
            raise InputError(f"[Reference] lists {len(listed)} impedances for {ports} ports")
    elif listed == [0]:
        raise InputError(f"its option line has R 0, so each port has an impedance that it does not give; {RENORMALISE}")
    elif count and not comments.renormalised:
        raise InputError(
            f"it says that its data are not renormalised, but does not list the ports' impedances; {RENORMALISE}, "
            "or delete that comment if the option line's resistance holds for every port"
        )
    elif len(listed) not in (1, ports):
        raise InputError(f"the option line lists {len(listed)} resistances for {ports} ports")
    return np.array(np.broadcast_to(listed, (count, ports)), complex)


def parse_touchstone(text: str, ports: int | None) -> NetworkData:
    """`ports` is what the file's name says, if anything."""
    text = text if text.isascii() else text.translate(LOOKALIKES)
    comments, text = read_port_comments(text), text.lower()
    found = _sections(text)
    if found.option is None or (found.data and found.data[0][1].lstrip('"')[:1].isalpha()):
        refuse_analyzer_text(text)
    if found.option is None:
        raise InputError("it has no option line such as '# GHz S MA R 50'")
    options, resistances = _options(found.option)
    first = {name: words[0] for name, words in found.keywords.items() if words}
    if "version" in found.keywords and first.get("version") not in ("2.0", "2.1"):
        raise InputError(f"it is Touchstone version {first.get('version')}, and this release reads 1, 2.0 and 2.1")
    # Version 1 has no keyword for mixed modes, but analyzers name the traces in a comment.
    if "mixed-mode order" in found.keywords or ("sdd" in text and re.search(r"sdd_?11.{0,200}s(?:dc|cd)_?\d\d", text)):
        raise InputError("it holds mixed-mode data; export single-ended ports")
    ports = int(first.get("number of ports", ports or 0))
    if ports < 1:
        raise InputError("its number of ports is unknown; name it .s2p for 2 ports, and so on")
    if 16 * ports**2 > MAX_ARRAY_BYTES or ports**2 > len(text):
        raise InputError(f"it is too short for {ports} ports")
    layout, order = first.get("matrix format", "full"), first.get("two-port data order", "21_12")
    if layout not in ("full", "lower", "upper") or order not in ("21_12", "12_21"):
        raise InputError("[Matrix Format] must be Full, Lower or Upper, and [Two-Port Data Order] 12_21 or 21_12")
    size, old = 1 + (2 * ports**2 if layout == "full" else ports * (ports + 1)), "version" not in first
    records = _records(found.data, size, ports, old and ports == 2) if found.data else np.empty((0, size))
    z0 = _references(found, comments, resistances, len(records), ports)
    stated = first.get("number of frequencies")
    if len(records) == 0 or (stated and int(stated) != len(records)):
        raise InputError(f"it holds {len(records)} of {stated or 'its'} frequencies; it may be cut short")
    matrices = _matrices(_entries(records, options["format"]), ports, layout, ports == 2 and order == "21_12")
    if (np.diff(records[:, 0]) < 0).any():
        raise InputError("its frequencies do not ascend")
    if not (np.isfinite(z0).all() and (z0.real > 0).all()):
        raise InputError("its reference impedances must be positive")
    return NetworkData(
        records[:, 0] * _UNITS[options["unit"]],
        matrices,
        options["parameter"],
        z0,
        normalised=old or options["parameter"] == "s",
        waves=comments.waves,
        port_names=comments.port_names(ports),
    )
