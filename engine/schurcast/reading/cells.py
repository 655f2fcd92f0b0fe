"""What a cell holds: a number in some country's spelling, a date, nothing, or text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from schurcast.errors import InputError
from schurcast.notes import Note, Option, Row
from schurcast.reading.options import Options
from schurcast.types import Booleans, Floats, Integers

if TYPE_CHECKING:
    import pandas as pd

SPREADSHEET_ERRORS = ("#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_DASHES_AND_DOTS = ("", ".", "..", "-", "--", "---", "\u2013", "\u2014", "?")
_ABSENCES = ("na", "n/a", "n.a.", "nan", "-nan", "null", "none", "<na>", "nat", "missing")
MISSING = frozenset([*_DASHES_AND_DOTS, *_ABSENCES, *SPREADSHEET_ERRORS])
MOST_LONG_COLUMNS = 8  # a wider table that starts with names may hold a series a row
TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# A spreadsheet's apostrophe, a currency or per cent sign, or a blank that groups thousands.
_DECORATION = re.compile(r"^'|[$€£¥%]|(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_NUMBER = re.compile(
    r"[+-]?(\d+[.,]?\d*|[.,]\d+|\d{1,3}([.,]\d{2,3})+([.,]\d+)?)([eEdD][+-]?\d+)?|[+-]?inf(inity)?",
    re.I,
)
# An upper or lower limit, or a value that BODC marks as improbable, null or interpolated.
_QUALIFIED = re.compile(r"(?:[<>\u2264\u2265]=? ?(.+)|(-?\d+\.\d+)([MNT]))")
_LARGEST_GAUGE_VALUE = 1000  # beside larger values, an M may mean millions
# A cell's kind depends on where its digits stand, not on which they are, so few shapes are cached.
_ONES = str.maketrans("0123456789", "1111111111")
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d\.\d\d(\d\d)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234: a fraction, or thousands
_DATE = re.compile(
    r"""
    (?: [^\W\d_]{2,9} \.? ,? [ ] )?                             # a weekday
    (?: \d{1,4} ([-/. ]) \d{1,2} \1 [ ]? \d{1,4}                # three numbers
      | \d{4} [-/] \d\d? | \d\d? [-/] \d{2,4}                   # a month and its year
      | \d{4} [-/ ]? [QMW] \d\d? (?:-\d)? | Q\d [-/ ]? \d{2,4}  # a quarter, month or week
      | (?: \d{1,4} (?:st|nd|rd|th|\.)? [-/ ]? )?               # a month's name among numbers
        [^\W\d_]{3,9} \.? [-/ ,]{0,2} '? \d{1,4} (?:st|nd|rd|th)? (?: [-/ ,]{1,2} \d{2,4} )?
      | \d{4} [-/ ] [^\W\d_]{3,9}
    ) \.?
    (?: (?: ,?[ ]+ | [T_] ) \d\d?:\d\d [\d:.,]*                 # a time of day
        [ ]? (?:[AP]M)? [ ]? (?: Z | UTC | GMT | [+-]\d\d:?\d{0,2} )?
    )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?(Z|[+-]\d\d:?\d\d)?", re.I)
MONTH_WITH_POINT = r"(0[1-9]|1[0-2])\.[12]\d{3}|[12]\d{3}\.(0[1-9]|1[0-2])"  # 01.1949 or 1949.01
DURATION = re.compile(r"-?\d+ days? \+?\d\d:\d\d:[\d.]+")  # as pandas writes them


def bare(cell: str) -> str:
    """A number without its qualifier and decoration. An accountant's (12) is -12."""
    if qualified := _QUALIFIED.fullmatch(cell.strip()):
        cell = qualified[1] or qualified[2]
    cell = _DECORATION.sub(
        "", unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-")
    ).strip()
    return f"-{cell[1:-1]}" if cell[:1] == "(" and cell[-1] == ")" else cell


def kind(cell: str, missing: tuple[str, ...] = ()) -> str:
    """One of "missing", "number", "date" (or a time of day, or a duration) and "text"."""
    return (
        "missing" if missing and cell.strip() in missing else _kind_of_shape(cell.translate(_ONES))
    )


@lru_cache(maxsize=4096)
def _kind_of_shape(cell: str) -> str:
    cell = cell.strip()
    if cell.lower() in MISSING or not cell.strip("*"):
        return "missing"
    if _NUMBER.fullmatch(cell):
        return "date" if _DOTTED_DATE.fullmatch(cell) else "number"
    # A name such as "Store 12" has the shape of a date, but neither a month nor a whole year.
    is_name = (
        re.fullmatch(r"[^\W\d_]{3,}\W*\d{1,3}|[^\W\d_]{3,}\d+", cell)
        and cell[:3].lower() not in MONTHS
    )
    if (_DATE.fullmatch(cell) and not is_name) or CLOCK.fullmatch(cell) or DURATION.fullmatch(cell):
        return "date"
    return "number" if _NUMBER.fullmatch(bare(cell)) else "text"


def first_cell(column: pd.Series) -> object:
    """Of a pandas column, the first that is not empty. A pass over all of it would take seconds."""
    import pandas as pd

    return next((cell for cell in column.array if not pd.isna(cell)), "")


def first_row(column: pd.Series, is_meant: Booleans) -> Row:
    """The first of some cells, by the file's own row, which the column's index keeps."""
    return Row(int(column.index[np.argmax(is_meant)]), is_in_table=True)


def usual_kind(cells: Iterable[str], missing: tuple[str, ...]) -> str:
    kinds = [kind(cell, missing) for cell in cells]
    return (
        max(("number", "date", "text"), key=kinds.count) if set(kinds) - {"missing"} else "missing"
    )


def decimal_mark(cells: Iterable[str], options: Options, point_is_usual: bool) -> str:
    """From any number that can be read in one way only."""
    if options.decimal is not None:
        return options.decimal
    # One cell of each shape. A leading zero, as in 0,123, shows that the mark groups nothing.
    shapes = {(cell.translate(_ONES), cell.lstrip(" +-")[:1] == "0"): cell for cell in cells}
    marks: dict[str, str] = {}
    unsure: dict[str, str] = {}
    for cell in (bare(cell) for cell in shapes.values() if kind(cell) == "number"):
        found = re.findall("[.,]", cell)
        if _GROUPED.fullmatch(cell):
            unsure[found[0]] = cell
        elif found:
            # The last mark is the decimal one, unless it repeats, as in 1.234.567.
            is_grouping = len(found) > 1 and len(set(found)) == 1
            marks[{".": ",", ",": "."}[found[0]] if is_grouping else found[-1]] = cell
    if len(marks) == 2:
        raise InputError(
            Note(
                "It has both {point} and {comma}. Use one decimal mark, and name it with "
                "{--decimal=}.",
                point=marks["."],
                comma=marks[","],
            )
        )
    doubtful = unsure.get(",") or (None if point_is_usual else unsure.get("."))
    if doubtful and not marks:
        raise InputError(
            Note(
                "The number {number} is ambiguous: its mark may be a decimal mark, or group "
                "thousands. Name the decimal mark with {point} or {comma}",
                number=doubtful,
                point=Option("decimal", "."),
                comma=Option("decimal", ","),
            )
        )
    return next(iter(marks), ".")


def to_numbers(column: pd.Series, label: str, decimal: str, options: Options) -> Floats:
    """A pandas column as float64. Text that is no number is an error, and never a gap."""
    import pandas as pd

    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    # Each distinct cell is read once. An empty one has the code -1, which finds the NaN at the end.
    codes, distinct = pd.factorize(column)
    cells = distinct.tolist()
    if not options.missing and all_match(cells, rf"-?[0-9]+(?:\{decimal}[0-9]+)?"):
        return np.array([*(float(cell.replace(",", ".")) for cell in cells), np.nan])[codes]
    numbers = np.full(len(cells) + 1, np.nan)
    for index, cell in enumerate(cells):
        if (number := _number(cell, decimal, options.missing)) is None:
            raise InputError(
                Note(
                    "{label} holds {cell!r} in {row}, which is not a number with the decimal mark "
                    "{decimal!r}. Correct it, or see {--missing=} and {--decimal=}.",
                    label=label,
                    cell=str(cell),
                    row=first_row(column, codes == index),
                    decimal=decimal,
                )
            )
        numbers[index] = number
    return _without_qualified(column, numbers, cells, codes, label, options)


def all_match(cells: Iterable[object], pattern: str) -> bool:
    """Whether all are texts of one pattern. One match over all is far quicker than one for each."""
    try:
        text = "\0".join([*cells, ""])  # type: ignore[list-item]
    except TypeError:
        return False
    return re.fullmatch(rf"(?:(?:{pattern})\0)*+", text) is not None


def _number(cell: object, decimal: str, missing: tuple[str, ...]) -> float | None:
    """NaN for a missing value, and None for what is no number."""
    if isinstance(cell, int | float):
        return cell
    text = str(cell)
    if text.strip().lower() in TRUTH:
        return TRUTH[text.strip().lower()]
    if (what := kind(text, missing)) != "number":
        return np.nan if what == "missing" else None
    grouping = "." if decimal == "," else ","
    whole, mark, fraction = bare(text).partition(decimal)
    # Groups have three digits, or in India two before the last three.
    groups = rf"[+-]?\d{{1,3}}(\{grouping}\d\d)*(\{grouping}\d{{3}})+"
    is_well_grouped = grouping not in whole or re.fullmatch(groups, whole)
    if not is_well_grouped or grouping in fraction or decimal in fraction:
        return None
    plain = whole.replace(grouping, "") + "." * len(mark) + fraction
    return float(plain.lower().replace("d", "e"))  # Fortran writes 1.5D+01


def _without_qualified(
    column: pd.Series,
    numbers: Floats,
    cells: Iterable[object],
    codes: Integers,
    label: str,
    options: Options,
) -> Floats:
    """Limits and flagged values are no measurements.

    `numbers` and `cells` are the distinct ones.
    """
    matches = {
        k: match
        for k, cell in enumerate(cells)
        if (match := _QUALIFIED.fullmatch(str(cell).strip()))
    }
    plain = np.delete(numbers, list(matches))
    high = np.fmax.reduce(plain, initial=-np.inf)
    for k, match in matches.items():
        if match[3] == "M" and not -np.inf < high < _LARGEST_GAUGE_VALUE:
            raise InputError(
                Note(
                    "{label} holds {cell!r} in {row}, where M could mean millions or mark a "
                    "doubtful value. Write the number out.",
                    label=label,
                    cell=match[0],
                    row=first_row(column, codes == k),
                )
            )
    for what, marks in (
        ("limit(s)", (None,)),
        ("value(s) marked as improbable or null", ("M", "N")),
    ):
        if marked := [k for k, match in matches.items() if match[3] in marks]:
            numbers[marked] = np.nan
            options.note(
                Note(
                    "{label}: left out {count:,} {what}, such as {cell!r}.",
                    label=label,
                    count=int(np.isin(codes, marked).sum()),
                    what=what,
                    cell=matches[marked[0]][0],
                )
            )
    return numbers[codes]
