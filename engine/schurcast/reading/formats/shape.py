"""Finds the table among a text's lines: its delimiter, its header, and where its data start."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple, TypeVar

from schurcast.errors import InputError
from schurcast.notes import Note, Option
from schurcast.reading.cells import CLOCK, MOST_LONG_COLUMNS, SPREADSHEET_ERRORS, kind, usual_kind
from schurcast.reading.columns.vocabulary import CORNER_WORDS, HEADER_WORDS, TOTAL_NAMES, words_of
from schurcast.reading.options import Options

WHITESPACE = " "
_SAMPLE = 16  # rows
_WIDEST = 60  # the cells of a row that are looked at
_TITLE_SHARE = 8  # the first eighth of the lines may be titles, and is not sampled
_HEADER_CANDIDATES = 3  # the last lines before the data: names, units and a rule, say
_LONGEST_NAME = 30  # characters; a comment with longer cells is prose
_EVEN_TOLERANCE = 0.05  # 0.33, 0.67 and 1 rise evenly
_FEWEST_HEADER_TIMES = 4  # so many numbers seldom rise evenly by chance

Cells = Sequence[str]
Item = TypeVar("Item")


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not line.lstrip().lower().startswith(
        SPREADSHEET_ERRORS
    )


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == WHITESPACE else line.split(delimiter)
    line = line.strip().replace("\t", " ") if delimiter == WHITESPACE else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def spaced(items: Sequence[Item], count: int = _SAMPLE) -> Sequence[Item]:
    return items[:: max(1, len(items) // count)]


def find_delimiter(lines: Sequence[str], options: Options) -> str:
    """The one that cuts the lines into numbers and dates; a line end if they have one cell."""
    if options.delimiter is not None:
        return options.delimiter
    with_digits = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    sample = spaced(with_digits[len(with_digits) // _TITLE_SHARE :])

    def merit(delimiter: str) -> tuple[bool, float]:
        """Whether it cuts the lines into data, and the share of its cells that are data."""
        rows = [split(line, delimiter)[:_WIDEST] for line in sample]
        is_cut = sum(len(row) > 1 for row in rows) > len(rows) / 2
        kinds = [kind(cell, options.missing) for row in rows for cell in row]
        data = sum(what in ("number", "date") for what in kinds)
        return is_cut and data >= len(rows) / 2, data / max(1, len(kinds) - kinds.count("missing"))

    # These seldom occur within a cell, so they come before commas and blanks.
    for delimiter in ("\t", ";", "|"):
        if any(delimiter in line for line in sample) and merit(delimiter)[0]:
            # Tabs that only align the columns come in varying numbers, or mixed with spaces.
            varies = len({line.count("\t") for line in sample}) > 1 and any(
                "\t\t" in line for line in sample
            )
            is_padding = (
                delimiter == "\t"
                and (merit(delimiter)[1] < 1 or varies)
                and merit(WHITESPACE)[1] == 1
            )
            return WHITESPACE if is_padding else delimiter
    comma = merit(",")
    space = merit(WHITESPACE)
    if options.decimal == "," and not any('"' in line for line in sample):
        return WHITESPACE if space[0] else "\n"
    if all(kind(line) in ("number", "missing") for line in sample[1:-1] or sample) and any(
        "," in line for line in sample
    ):
        return "," if _commas_part_columns(lines, sample) else "\n"
    if not comma[0] and not space[0]:
        return "," if any('"' in line for line in sample) else WHITESPACE
    return "," if comma >= space else WHITESPACE


def _commas_part_columns(lines: Sequence[str], sample: Sequence[str]) -> bool:
    """Lines such as 12,5 are two whole numbers or one with a decimal comma."""
    numeric = [line for line in lines if kind(line) == "number"]
    header = [
        line for line in lines[: lines.index(numeric[0])] if line.strip() and not is_comment(line)
    ][-1:]
    if header:
        return len(split(header[0], ",")) > 1
    firsts = [line.partition(",")[0].strip() for line in numeric[:200]]
    if any(line.count(",") > 1 or "." in line for line in sample):
        return True
    # What stands before the comma is a time if it rises evenly.
    steps = {int(b) - int(a) for a, b in pairwise(firsts)} if all(map(str.isdigit, firsts)) else {0}
    if len(steps) == 1 and steps != {0}:
        return True
    raise InputError(
        Note(
            "Lines such as {line!r} are ambiguous. Give {delimiter} if they hold two columns, or "
            "{decimal} if they hold one number.",
            line=sample[0].strip(),
            delimiter=Option("delimiter", ","),
            decimal=Option("decimal", ","),
        )
    )


class Shape(NamedTuple):
    """`kinds`: what each column of a data row holds. `start`: the first data row."""

    kinds: list[str]
    start: int
    header: int | None

    def fits(self, row: Cells, missing: tuple[str, ...]) -> bool:
        """Whether one of the last rows is data. A total has its name, and no time."""
        pairs = list(zip(map(str.strip, row), self.kinds, strict=False))
        time = next((cell for cell, usual in pairs if usual in ("date", "number")), "")
        is_total = not time and any(cell.lower() in TOTAL_NAMES for cell, _ in pairs)
        return not is_total and _fits(row, self.kinds, missing)


def _fits(row: Cells, kinds: list[str], missing: tuple[str, ...]) -> bool:
    """Whether a row is data: it has some, and no words where the others have dates or numbers."""
    pairs = [
        (kind(cell, missing), usual) for cell, usual in zip(row[:_WIDEST], kinds, strict=False)
    ]
    pairs = [
        (found, usual)
        for found, usual in pairs
        if usual in ("number", "date") and found != "missing"
    ]
    if pairs and pairs[0] == ("date", "date"):
        return True
    # A whole row that starts well may have a few bad cells, which get their own error later.
    wrong = sum(found != usual for found, usual in pairs)
    return bool(pairs) and (
        wrong == 0
        or (pairs[0][0] == pairs[0][1] and 2 * wrong <= len(pairs) and len(row) == len(kinds))
    )


def find_shape(rows: Sequence[Cells], commented: Sequence[bool], options: Options) -> Shape:
    missing = options.missing
    plain = [
        row
        for row, skipped in zip(rows, commented, strict=True)
        if not skipped and any(map(str.strip, row))
    ]
    sample = [
        row
        for row in spaced(plain[len(plain) // _TITLE_SHARE :])
        if any(kind(cell, missing) in ("number", "date") for cell in row[:_WIDEST])
    ]
    if not sample:
        raise InputError("It holds no rows of numbers. Check that it is the right file, and whole.")
    # The most usual width, and of equally usual ones the largest.
    width = max(Counter(map(len, sample)).items(), key=lambda item: item[::-1])[0]
    kinds = [
        usual_kind(
            (row[k] for row in (sample if k < _WIDEST else sample[-2:]) if len(row) > k), missing
        )
        for k in range(width)
    ]

    def is_data(index: int) -> bool:
        return index >= len(rows) or (not commented[index] and _fits(rows[index], kinds, missing))

    def starts_data(index: int) -> bool:
        """A row with few of the cells is data only if data follow; a lone number is a title."""
        is_full = 2 * sum(map(bool, rows[index])) > min(width, 4)
        return is_data(index) and (is_full or (len(rows[index]) > 1 and is_data(index + 1)))

    if (start := next(filter(starts_data, range(len(rows))), None)) is None:
        raise InputError(
            Note(
                "It holds no rows of numbers that are alike. Name the delimiter with "
                "{--delimiter=}."
            )
        )
    header = _find_header(rows[:start], commented, kinds)
    # A header of numbers passes for the first row of data, or for a title above numeric names.
    below = [row for row in rows[start + 1 :] if row][:_SAMPLE]
    if _is_numeric_header(rows[start], below, kinds, is_alone=header is None):
        return Shape(kinds=kinds, start=start + 1, header=start)
    if header is None and start and _is_numeric_header(rows[start - 1], [rows[start]], kinds):
        return Shape(kinds=kinds, start=start, header=start - 1)
    # A single column may start with missing values.
    while (
        width == 1
        and start > 0
        and rows[start - 1]
        and rows[start - 1][0].lower() in ("nan", "na", ".")
    ):
        start -= 1
    return Shape(kinds=kinds, start=start, header=_find_header(rows[:start], commented, kinds))


def _is_numeric_header(
    row: Cells, below: Sequence[Cells], kinds: list[str], is_alone: bool = True
) -> bool:
    """Whether it holds the times of a series a row, or the 0, 1, ... that pandas writes.

    `is_alone`: whether no line above it could be the header.
    """
    cells = [cell.strip() for cell in row]
    if len(cells) < 2 or (not below and kind(cells[0]) != "text"):
        return False
    counted = [str(k) for k in range(len(cells))]
    if cells == ["", *counted[:-1]] or (cells == counted and len(cells) > 2):
        return True
    corner = kind(cells[0])
    is_worded = corner == "text" and {*words_of(cells[0])} <= CORNER_WORDS
    if kinds[0] == "text":
        # R leaves the corner out.
        has_corner = is_worded or not cells[0] or corner == "number"
    elif kinds[0] == "number" and corner == "text":
        has_corner = is_worded
    else:
        return False
    order = _order(cells)
    if has_corner:
        return order > 0 and (is_worded or is_alone)
    # Else the numbers themselves must tell it: they are more orderly than those of the other rows.
    times = _numbers(cells)
    is_balanced = len(set(Counter(times).values())) == 1 and len(set(times)) >= _FEWEST_HEADER_TIMES
    is_rounder = all(map(float.is_integer, times)) and not all(
        number.is_integer() for row in below for number in _numbers(row)
    )
    is_design = is_balanced and (order == 2 or times[0] == 0 or is_rounder)
    return is_alone and is_design and bool(below) and order > median(map(_order, below))


def _numbers(row: Cells) -> list[float]:
    cells = (cell.strip().replace(",", ".") for cell in row)
    return [float(cell) for cell in cells if re.fullmatch(r"-?\d+(\.\d+)?", cell)]


def _order(row: Cells) -> int:
    """2 if a row's numbers rise evenly, 1 if they only rise, else 0. Replicates do not count."""
    distinct = list(dict.fromkeys(_numbers(row)))
    steps = [later - earlier for earlier, later in pairwise(distinct)]
    if not steps or min(steps) <= 0:
        return 0
    return 2 if math.isclose(min(steps), max(steps), rel_tol=_EVEN_TOLERANCE) else 1


def _find_header(
    before: Sequence[Cells], commented: Sequence[bool], kinds: list[str]
) -> int | None:
    """Of the last lines that name every column, the one with the most familiar names."""
    width = len(kinds)
    used = [column for column, what in enumerate(kinds) if what != "missing"]
    candidates = []
    worded = [i for i, row in enumerate(before) if any(cell.strip(" -=_#") for cell in row)]
    for index in worded[-_HEADER_CANDIDATES:]:
        row = before[index]
        # Only the first column, which is often an index, may lack a name.
        fewest = len(used) - (not row[0].strip() or len(row) < width)
        named = sum(bool(cell.strip()) and kind(cell) != "number" for cell in row)
        # A series a row may be shorter than its header.
        is_narrow = len(row) <= width + 1 or width > MOST_LONG_COLUMNS
        is_complete = is_narrow and named >= max(1, min(fewest, max(2, len(used) - 1)))
        is_prose = commented[index] and (
            len(row) != width
            or any(len(cell) > _LONGEST_NAME or cell.endswith(":") for cell in row)
        )
        if is_complete and not is_prose:
            words = {word for cell in row for word in re.findall(r"[a-z]+", cell.lower())}
            has_units = all(re.fullmatch(r"\s*([\[(].*[\])])?\s*", cell) for cell in row)
            candidates.append(
                (
                    not has_units,
                    len(row) == width,
                    not commented[index],
                    len(words & HEADER_WORDS),
                    index,
                )
            )
    return max(candidates)[-1] if candidates else None


def column_names(header: Cells | None, first: Cells, width: int) -> list[str]:
    names = [" ".join(cell.split()) for cell in header or ()]
    if names and len(names) == len(first) - 1 and first[-1].strip():
        # A stamp that the blanks cut in two has one name, and R's row names have none.
        clock = next((k for k, cell in enumerate(first) if k and CLOCK.fullmatch(cell.strip())), 0)
        names.insert(clock, "")
    return [*names, *[""] * width][:width]
