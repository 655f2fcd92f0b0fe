"""Decides which of a table's columns are the values, their errors and the series' names."""

import re
from typing import NamedTuple

import numpy as np

from schurcast.errors import InputError
from schurcast.files.options import NONE
from schurcast.files.table import Table
from schurcast.files.time_column import Time, find_time, is_row_number
from schurcast.types import Column, Floats

_ID = {
    "unique id",
    "id",
    "series",
    "series id",
    "item id",
    "object id",
    "objectid",
    "oid",
    "sourceid",
    "source id",
    "star",
    "object",
    "ticker",
    "name",
}
_VALUE = (
    "y",
    "pdcsap flux",
    "value",
    "values",
    "obs value",
    "flux",
    "sap flux",
    "mag",
    "magnitude",
    "rv",
)
_ERROR = re.compile(
    r"^(dy|sigma|sig|sd|std|se|e \w+|(\w+ )*\w*(err|error|errors|unc|uncertainty|sigma)( \w+)*)$"
)
_INSTRUMENT = {"instrument", "inst", "telescope", "tel", "band", "filter", "observatory"}
_MAX_OFFSETS = 50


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
    value, error, id = (
        _named(table, getattr(options, role), f"--{role}") for role in ("value", "error", "id")
    )
    given = [table.find(wanted, "--given") for wanted in options.given if wanted != NONE]
    band = _named(table, options.band, "--band")
    taken = {column for column in (value, error, id, band, *given) if column is not None}
    if options.id is None:
        named = (c for c in range(len(table.names)) if c not in taken and _name(table, c) in _ID)
        id = next((c for c in named if table.frame[c].duplicated().mean() >= 0.5), None)
    time = find_time(table, taken | {id} - {None})  # type: ignore[arg-type]
    free = [
        c
        for c, what in enumerate(table.kinds)
        if c not in {*taken, id, *time.columns} and what != "missing"
    ]
    numeric = [
        c
        for c in free
        if table.kinds[c] == "number" and not (len(free) > 1 and is_row_number(table, c))
    ]
    errors = [column for column in numeric if _ERROR.match(_name(table, column))]
    if not any(table.names) and len(time.columns) == 1 and options.error is None:
        rest = numeric if value is None else [value, *numeric]
        errors = rest[1:] if len(rest) == 2 and _could_be_errors(*map(table.numbers, rest)) else []
    if value is None:
        value = _find_value(
            table, [column for column in numeric if column not in errors] or errors, time
        )
    if options.error is None:
        own = [
            c
            for c in errors
            if c != value
            and re.fullmatch(
                rf"e? ?{re.escape(_name(table, value))} ?(err\w*|unc\w*|sigma)?", _name(table, c)
            )
        ]
        error = next(iter(own or (errors if len(errors) == 1 and errors != [value] else [])), None)

    labels = [c for c in free if table.kinds[c] == "text" or _name(table, c) in _INSTRUMENT]
    labels = [
        column for column in labels if 1 < table.frame[column].nunique() <= len(table.frame) / 2
    ]
    offsets = band
    if options.band is None and id is not None and NONE not in options.given:
        offsets = next((c for c in labels if _name(table, c) in _INSTRUMENT), None)
    if (
        options.band is None
        and id is None
        and options.id is None
        and labels
        and time.values is not None
    ):
        import pandas as pd

        instruments = [
            c
            for c in labels
            if _name(table, c) in _INSTRUMENT or (error is not None and not any(table.names))
        ]
        if instruments and table.frame[instruments[0]].nunique() <= _MAX_OFFSETS:
            offsets = None if NONE in options.given else instruments[0]
        elif pd.Index(time.values).duplicated().mean() > 0.3:
            if len(labels) > 1:
                raise InputError(
                    "Its times repeat, so it holds several series. Say with --id which of the "
                    f"{table.listed(labels)} names them."
                )
            id = labels[0]
    return Roles(time, value, error, id, given, offsets)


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
    for name in _VALUE:
        if len(matches := [column for column in candidates if _name(table, column) == name]) == 1:
            return matches[0]
    if len(candidates) > 1:
        candidates = [
            column for column in candidates if not _is_auxiliary(table, column, time)
        ] or candidates
    if len(candidates) > 1:
        raise InputError(
            f"The values could be in any of the {table.listed(candidates)}. Name one with --value"
            + (
                ", or give --layout columns for a series each."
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
