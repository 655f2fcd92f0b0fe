"""Decides which of a table's columns are the values, their errors and the series' names."""

import re
from typing import NamedTuple

import numpy as np

from schurcast.errors import InputError
from schurcast.reading.columns.names import known_source
from schurcast.reading.columns.time_column import Time, find_time, is_row_number
from schurcast.reading.options import NONE
from schurcast.reading.table import Table
from schurcast.types import Column, Floats

_ID = {
    "unique id",
    "id",
    "oid",
    "objectid",
    "sourceid",
    "series",
    "star",
    "object",
    "ticker",
    "name",
}
_ID |= {f"{thing} id" for thing in ("series", "item", "object", "source")}
_VALUE = ("y", "value", "values", "obs value", "flux", "mag", "magnitude", "rv")
_ERROR = re.compile(
    r"^(dy|sigma|sig|sd|std|se|e \w+|(\w+ )*\w*(err|error|errors|unc|uncertainty|sigma)( \w+)*)$"
)
_INSTRUMENT = {
    "instrument",
    "inst",
    "telescope",
    "tel",
    "band",
    "filter",
    "filtercode",
    "filterid",
    "passband",
    "observatory",
}
_MAX_OFFSETS = 50
_ONE_STAR = 3 / 3600  # degrees


class Roles(NamedTuple):
    time: Time
    value: int
    error: int | None
    id: int | None
    given: list[int]
    offsets: int | None  # a column of instruments that the caller did not name


def _name(table: Table, column: int) -> str:
    return " ".join(table.words[column])


def _named(table: Table, wanted: Column | None, option: str) -> int | None:
    return None if wanted is None or wanted == NONE else table.find(wanted, option)


def assign_roles(table: Table) -> Roles:
    options = table.options
    value, error, id, band = (
        _named(table, getattr(options, role), f"--{role}")
        for role in ("value", "error", "id", "band")
    )
    given = [table.find(wanted, "--given") for wanted in options.given if wanted != NONE]
    taken = {column for column in (value, error, id, band, *given) if column is not None}
    if options.id is None and not _is_one_star(table):
        named = (c for c in range(len(table.names)) if c not in taken and _name(table, c) in _ID)
        id = next((c for c in named if table.frame[c].duplicated().mean() >= 0.5), None)
    time = find_time(table, taken | {id} - {None})  # type: ignore[arg-type]
    free = [
        c
        for c, what in enumerate(table.kinds)
        if c not in {*taken, id, *time.columns} and what != "missing"
    ]
    labels = [
        c
        for c in free
        if table.kinds[c] == "text"
        or _name(table, c) in _INSTRUMENT
        or _is_id(table, c)
        or c in table.named(known_source(table).bands)
    ]
    numeric = [
        c
        for c in free
        if table.kinds[c] == "number"
        and c not in labels
        and not (len(free) > 1 and is_row_number(table, c))
    ]

    errors = [column for column in numeric if _ERROR.match(_name(table, column))]
    if not any(table.names) and len(time.columns) == 1 and options.error is None:
        rest = numeric if value is None else [value, *numeric]
        errors = rest[1:] if len(rest) == 2 and _could_be_errors(*map(table.numbers, rest)) else []
    if value is None:
        value = _find_value(
            table,
            [c for c in numeric if c not in errors]
            or errors
            or [c for c in labels if table.kinds[c] == "number"],
            time,
        )
    if options.error is None:
        error = _find_error(table, value, [column for column in errors if column != value])

    labels = [
        c for c in labels if c != value and 1 < table.frame[c].nunique() <= len(table.frame) / 2
    ]
    if options.band is None and NONE not in options.given:
        is_unnamed = error is not None and id is None and not any(table.names)
        bands = [c for c in labels if _name(table, c) in _INSTRUMENT or is_unnamed]
        bands = [c for c in table.named(known_source(table).bands) if c in labels] or bands
        band = next((c for c in bands if table.frame[c].nunique() <= _MAX_OFFSETS), None)
    others = [c for c in labels if c != band and _name(table, c) not in _INSTRUMENT]
    if id is None and options.id is None and not known_source(table).name:
        id = _id_of_repeated_times(
            table, time, others if band is None else [c for c in others if _is_id(table, c)]
        )
    return Roles(time, value, error, id, given, band)


def _is_id(table: Table, column: int) -> bool:
    return table.words[column][-1:] == ["id"]


def _is_one_star(table: Table) -> bool:
    """A survey may give a star another id in each field and filter."""
    position = table.named(known_source(table).position)
    return bool(position) and all(
        np.nanstd(table.numbers(column)) < _ONE_STAR for column in position
    )


def _id_of_repeated_times(table: Table, time: Time, labels: list[int]) -> int | None:
    import pandas as pd

    if not labels or time.values is None:
        return None
    times = pd.Index(time.values)
    if times.duplicated().mean() <= 0.3:
        ids = [column for column in labels if _is_id(table, column)]
        return ids[0] if len(ids) == 1 and not times.is_monotonic_increasing else None
    if len(labels) > 1:
        raise InputError(
            "Its times repeat, so it holds several series. Say with --id which of the "
            f"{table.listed(labels)} names them."
        )
    return labels[0]


def _find_error(table: Table, value: int, candidates: list[int]) -> int | None:
    """A column that is named as the value's error counts only if it behaves like one."""
    pattern = rf"(e|s|sig|sigma|err)? ?{re.escape(_name(table, value))} ?(err\w*|unc\w*|sigma)?"
    own = [column for column in candidates if re.fullmatch(pattern, _name(table, column))]
    if _name(table, value) and not known_source(table).name:
        own += [
            c
            for c in range(len(table.names))
            if c != value
            and _name(table, c) in (f"{prefix}{_name(table, value)}" for prefix in "es")
        ]
    found = (
        table.named([known_source(table).errors_of_values.get(table.keys[value]) or "?"])
        or own
        or (candidates if len(candidates) == 1 and not known_source(table).name else [])
    )
    if not found or table.kinds[found[0]] != "number":
        return None
    errors = table.numbers(found[0])[~np.isnan(table.numbers(value))]
    if (
        np.sum(errors > 0) > len(errors) / 2
        and np.sum((errors < 0) & (errors > -9)) <= len(errors) / 20
    ):
        return found[0]
    table.options.note(
        f"{table.label(found[0])} is not used as the errors, since too many of its cells are not "
        "positive (--error uses it).",
        topic="not errors",
    )
    return None


def _could_be_errors(values: Floats, errors: Floats) -> bool:
    """Positive, and smaller than a second series would be."""
    positive = errors[errors > 0]
    if len(positive) < 0.9 * len(errors):
        return False
    return bool(
        np.median(positive) < max(1.5 * np.nanstd(values), 0.02 * abs(np.nanmedian(values)))
    )


def _find_value(table: Table, candidates: list[int], time: Time) -> int:
    if not candidates:
        raise InputError(
            "It has no column of values besides the time, among the "
            f"{table.listed(range(len(table.names)))}. Name it with --value."
        )
    known = table.named(known_source(table).errors_of_values)
    if known and known_source(table).has_default_value:
        return known[0]
    candidates = known or candidates
    is_vector = {"x", "z"} & {_name(table, column) for column in candidates}
    for name in () if known else _VALUE[bool(is_vector) :]:
        if len(matches := [column for column in candidates if _name(table, column) == name]) == 1:
            return matches[0]
    if len(candidates) > 1:
        names = {_name(table, column) for column in candidates}
        candidates = [
            c
            for c in candidates
            if not _is_auxiliary(table, c, time)
            and not (_name(table, c)[:1] in ("e", "s") and _name(table, c)[1:] in names)
        ] or candidates
    if len(candidates) > 1:
        raise InputError(
            f"The values could be in any of the {table.listed(candidates)}. Name one with --value"
            + (
                "."
                if known
                else ", or give --layout columns for a series each. If one of them names the "
                "series, give it as --id."
                if any(table.names)
                else "; if the file is all values, give --layout wrapped, rows or columns."
            )
        )
    return candidates[0]


def _is_auxiliary(table: Table, column: int, time: Time) -> bool:
    """A constant, a flag, or the time again in other units."""
    try:
        values = table.numbers(column)
    except InputError:
        return False
    known = ~np.isnan(values)
    values, distinct = values[known], np.unique(values[known][:100_000])
    is_flag = bool((distinct % 1 == 0).all()) and len(distinct) <= 4 and len(values) > 20
    if (
        len(distinct) <= 1
        or {"flag", "quality", "qc"} & {*table.words[column]}
        or (is_flag and not table.names[column])
    ):
        return True
    if (
        time.values is None
        or not hasattr(time.values, "asi8")
        or (
            table.names[column] and not {"decimal", "date", "time", "year"} & {*table.words[column]}
        )
    ):
        return False
    return bool(np.corrcoef(time.values.asi8[known].astype(float), values)[0, 1] > 1 - 1e-6)
