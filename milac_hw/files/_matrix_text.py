"""A matrix from text, without the titles and the index that pandas, R and spreadsheets put around it."""

import re

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.files._sheets import MISSING, Row, Sheet, numbers, parse_number, split_sheet

_INDEX_TITLE = re.compile(
    r"(?i)unnamed: \d+|level_\d+|(?:row|antenna|ant|port|output|element|user)?[ _.]?(?:index|idx|id|no|nr|number)?s?\.?"
)
_WHOLE = re.compile(r"[+-]?\d+")
# A program that writes these would not write a value as a bare 0 or 1.
_PYTHON_FORM = re.compile(r"\(.*j\)|-?\d+\.0")
# Fewer numbers of rows and columns than this may count up by chance.
_LEAST_NUMBERING = 4
_PART = re.compile(r"(?i)(?<![a-z])(?:(re(?:al)?)|im(?:ag(?:inary)?)?)(?![a-z])")


def _counts(fields: list[str], start: int) -> bool:
    return fields == [str(start + place) for place in range(len(fields))]


def _is_series(titles: list[str]) -> bool:
    """As in V1, V2, V3."""
    return len(titles) > 1 and len({re.sub(r"\d+", "0", title) for title in titles}) == 1


def _is_label(field: str) -> bool:
    return field[:1].isalpha() and parse_number(field) is None and not MISSING.fullmatch(field)


def _are_row_names(names: list[list[str]]) -> bool:
    """Text, or whole numbers from 0 up that tell the rows apart."""
    numeric = [field for fields in names for field in fields if parse_number(field) is not None]
    return not numeric or (all(map(str.isdigit, numeric)) and len(set(map(tuple, names))) == len(names))


def _is_numbering(fields: list[str], others: list[str], what: str) -> bool:
    """Whether 0, 1, 2 are pandas' numbers for the `others`, and not values like them."""
    if not others or not _counts(fields, 0) or any(map(_WHOLE.fullmatch, others)):
        return False
    if any(map(_PYTHON_FORM.fullmatch, others)):
        return True
    raise InputError(
        f"its first {what} counts from 0, so it may be pandas' header or index, or values; "
        "save it with header=False and index=False, or write a value of 0 as 0.0"
    )


def _numbers_the_rest(top: list[str], below: list[Row]) -> bool:
    """Whether the row and the column beside an empty corner are numbering, and not values beside an empty entry."""
    index, values = [fields[0] for _, fields in below], [field for _, fields in below for field in fields[1:]]
    start = next((start for start in (0, 1) if _counts(top, start)), None)
    if start is None:
        return False
    if all(map(_is_label, index)):
        return True
    if all(map(_WHOLE.fullmatch, values)):
        return _counts(index, start) and len(top) + len(index) >= _LEAST_NUMBERING
    if len(values) == 1:
        return False
    # pandas keeps the rows' numbers when it filters or sorts them, and writes no value among fractions as 1.
    filtered = start == 0 and _are_row_names([[field] for field in index]) and not any(map(_WHOLE.fullmatch, values))
    return filtered or _counts(index, 0) or _counts(index, 1)


def titled_rows(sheet: Sheet) -> tuple[list[str], list[Row]]:
    """The titles and the rows below them, also where the titles are the columns' numbers."""
    top, below = sheet.rows[0][1], sheet.rows[1:]
    if sheet.titles or sheet.bracketed or not below:
        return sheet.titles, sheet.rows
    index = [fields[0] for _, fields in below]
    if top[0] == "" and _numbers_the_rest(top[1:], below):
        return top, below
    if _INDEX_TITLE.fullmatch(top[0]) and top[0] and (_counts(top[1:], 0) or _counts(top[1:], 1)):
        return top, below
    if len(top) == len(below[0][1]) - 1 and _counts(top, 0) and (_counts(index, 0) or all(map(_is_label, index))):
        return ["", *top], below
    if _is_numbering(top, [field for _, fields in below for field in fields], "row"):
        return top, below
    return [], sheet.rows


def _index_columns(titles: list[str], rows: list[Row], quoted: bool) -> int:
    """How many columns on the left only name the rows."""
    index, width = [fields[0] for _, fields in rows], len(rows[0][1])
    labelled, counting = all(map(_is_label, index)), _counts(index, 0) or _counts(index, 1)
    values = [field for _, fields in rows for field in fields[1:]]
    if width == 1:
        return 0
    if len(titles) == width:
        if not titles[0]:
            count = next((place for place, title in enumerate(titles) if title and "Unnamed: " not in title), 1)
            if not _are_row_names([fields[:count] for _, fields in rows]):
                raise InputError(
                    "its first column has no title, and its numbers do not look like those of rows; "
                    "give it a title if it holds values, or else remove it"
                )
            return count
        if not _is_series(titles) and _INDEX_TITLE.fullmatch(titles[0]) and all(map(_WHOLE.fullmatch, index)):
            return 1
        doubtful = counting and len(rows) > 2 and _is_series(titles[1:]) and not _is_series(titles)
    elif titles and len(titles) == width - 1:  # R's write.table gives the row names no title.
        if counting and (quoted or _is_series(titles) or any(map(_PYTHON_FORM.fullmatch, values))):
            return 1
        doubtful = counting and len(rows) > 1
    else:
        return int((quoted and counting) or (len(rows) > 1 and _is_numbering(index, values, "column")))
    if doubtful:
        raise InputError(
            "its first column counts the rows, so it may be an index or values; "
            "title it 'index', or write a value of 1 as 1.0"
        )
    return int(labelled)


def _as_titled(matrix: Array, titles: list[str]) -> Array:
    """Join the columns that are titled as real and imaginary parts."""
    line = " ".join(titles)
    polar = re.search(r"(?i)(?<![a-z])(?:mag|abs|ampl)", line) and re.search(r"(?i)(?<![a-z])(?:phase|ang|arg)", line)
    if polar or re.search(r"(?i)[(\[_]db(?![a-z])", line):
        raise InputError(f"its titles, {line[:60]!r}, give decibels or polar form; save complex numbers such as 1+2i")
    parts: tuple[dict[str, int], dict[str, int]] = {}, {}
    for place, title in enumerate(titles):
        if found := _PART.search(title):
            name, taken = _PART.sub("", title).lower(), parts[0 if found[1] else 1]
            taken[f"{name} {sum(key.startswith(name + ' ') for key in taken)}"] = place
    real, imaginary = parts
    if not (real and imaginary):
        return matrix
    if real.keys() != imaginary.keys() or 2 * len(real) != len(titles) or matrix.imag.any():
        raise InputError(f"its titles, {line[:60]!r}, do not pair each real part with an imaginary part")
    return matrix[:, list(real.values())] + 1j * matrix[:, [imaginary[name] for name in real]]


def parse_matrix(text: str) -> Array:
    """A complex matrix from text. Titles, row labels, comments and empty rows are left out."""
    sheet = split_sheet(text)
    if sheet.bracketed:
        return numbers(sheet.rows)
    titles, rows = titled_rows(sheet)
    width = len(rows[0][1])
    if len(titles) > width and (titles[0] == "" or _is_series(titles)):
        raise InputError(f"line {rows[0][0]}: {width} entries under {len(titles)} titles; an entry may be empty")
    if 1 < len(titles) == width - 1 and titles[0] and _counts([fields[-1] for _, fields in rows], 0) and len(rows) > 2:
        raise InputError("its last column has no title and counts the rows; remove it if it is an index, or title it")
    matrix = numbers(rows, _index_columns(titles, rows, sheet.quoted_labels))
    titles, columns = titles or next(reversed(sheet.headers), []), matrix.shape[1]
    return _as_titled(matrix, titles[-columns:]) if len(titles) in (columns, width) else matrix
