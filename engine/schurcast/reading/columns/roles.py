"""The one finder of which column is what. It looks at a sample of the rows.

The roles then hold for every row, file or batch of that layout. So a column that is named as an id
or a band keeps its role even where the sample shows only one label.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from schurcast.backend.series_constants import RULES
from schurcast.errors import InputError
from schurcast.notes import Note, joined
from schurcast.reading.columns import names
from schurcast.reading.columns.names import known_source
from schurcast.reading.columns.splits import Split, find_split, groups, may_label, uneven_ticks
from schurcast.reading.columns.time_column import Time, find_time, is_other_axis, is_row_number
from schurcast.reading.options import NONE
from schurcast.reading.table import Table
from schurcast.types import Column

if TYPE_CHECKING:
    import pandas as pd

_ONE_STAR = 3 / 3600  # degrees: twice the radius within which ZTF matches its sources
# A column of ids repeats in this share of its cells, or has one id with enough rows for a series,
# however many others have a single detection. A row's key does neither.
_ID_REPEATS = 0.5
# These are guesses, checked on the real files of the tests.
_MAX_GUESSED_BANDS = 12
_MAX_FLAG_VALUES = 4
_EMPTY_SHARE = 0.2
_ERROR_OVER_SCATTER = 1.5
_ERROR_OVER_LEVEL = 0.02


@dataclass(frozen=True)
class Roles:
    """Positions of columns. `notes` says what was taken as what, and what is doubtful."""

    time: tuple[int, ...]
    value: int
    error: int | None = None
    id: int | None = None
    band: int | None = None
    given: tuple[int, ...] = ()
    flags: tuple[int, ...] = ()
    unit: str | None = None
    notes: tuple[Note, ...] = ()

    @property
    def columns(self) -> list[int]:
        """All that are read."""
        single = (self.value, self.error, self.id, self.band)
        return sorted({*self.time, *self.given, *self.flags, *(c for c in single if c is not None)})


def find_roles(table: Table) -> Roles:
    """What the caller named is taken first, then usual names, then what the values show."""
    options = table.options
    value, error, id, band = (
        _named(table, getattr(options, role), f"--{role}")
        for role in ("value", "error", "id", "band")
    )
    given = tuple(table.find(wanted, "--given") for wanted in options.given if wanted != NONE)
    taken = {column for column in (value, error, id, band, *given) if column is not None}
    if table.paths:
        id = 0
    elif options.id is None:
        id = _id_by_name(table, taken)
    if options.band is None and NONE not in options.given:
        band = _band_by_name(table, {*taken, id})
    taken |= {column for column in (id, band) if column is not None}
    time = find_time(table, taken)

    free = [
        column
        for column, kind in enumerate(table.kinds)
        if column not in taken and column not in time.columns and kind != "missing"
    ]
    numeric = [
        column
        for column in free
        if table.kinds[column] == "number" and not (len(free) > 1 and is_row_number(table, column))
    ]
    measures = [column for column in numeric if not _is_named_as_label(table, column)]
    errors = _possible_errors(table, time, value, measures)
    if value is None:
        others = [column for column in measures if column not in errors]
        value = _find_value(table, others or errors or numeric, errors, time)
    if options.error is None:
        error = _find_error(table, value, [column for column in errors if column != value])

    roles = Roles(
        time=tuple(time.columns),
        value=value,
        error=error,
        id=id,
        band=band,
        given=given,
        flags=() if options.keep_flagged else tuple(table.named(known_source(table).flags)),
        unit=_unit(table, time),
    )
    roles = with_splits(table, roles, time)
    return replace(roles, notes=(_account(table, roles, time), *roles.notes))


def is_one_star(table: Table) -> bool:
    """A survey may give a star another id in each field and filter. Its position tells."""
    position = [c for c in table.named(known_source(table).position) if c in table.frame]
    return (
        bool(position)
        and table.options.id is None
        and table.whole_column is None
        and not table.paths
        and all(np.nanstd(table.numbers(column)) < _ONE_STAR for column in position)
    )


def _named(table: Table, wanted: Column | None, option: str) -> int | None:
    if wanted is None or (wanted == NONE and NONE not in table.names):
        return None
    return table.find(wanted, option)


def _id_by_name(table: Table, taken: set[int]) -> int | None:
    """The first with a usual name whose cells repeat; one that varies before a constant one."""
    found = []
    for column in (c for c in table.named(names.IDS) if c not in taken):
        is_id = table.keys[column] == "unique_id" or _repeats(table.frame[column])
        # Rows in the order of time may repeat an id only beyond the sample.
        if is_id or (table.whole_column is not None and _repeats(table.whole_column(column))):
            found.append(column)
    varying = (column for column in found if len(found) > 1 and table.frame[column].nunique() > 1)
    return next(varying, found[0] if found else None)


def _repeats(cells: pd.Series) -> bool:
    counts = cells.value_counts()
    return bool(len(counts) <= (1 - _ID_REPEATS) * len(cells) or counts.max() >= RULES.MIN_SAMPLES)


def _band_by_name(table: Table, taken: set[int | None]) -> int | None:
    """As `_id_by_name`. A column with very many labels measures something, whatever its name."""
    most = min(RULES.MAX_BANDS, max(1, len(table.frame) // 2))
    counts = {
        column: table.frame[column].nunique()
        for column in table.named((*known_source(table).bands, *names.BANDS))
        if column not in taken and table.kinds[column] != "missing"
    }
    found = [column for column, count in counts.items() if count <= most]
    return max(found, key=lambda column: counts[column] > 1, default=None)


def _is_named_as_label(table: Table, column: int) -> bool:
    key = table.keys[column]
    return key in names.IDS or key in names.BANDS or table.words[column][-1:] == ["id"]


def with_splits(table: Table, roles: Roles, time: Time) -> Roles:
    """Gives a role to each other column that parts the rows, or names it in a warning."""
    spare = [c for c in table.frame.columns if c not in roles.columns and may_label(table, c)]
    if not spare or (ticks := uneven_ticks(time)) is None:
        return roles
    value = table.numbers(roles.value)

    def split_by(column: int) -> Split | None:
        return find_split(table.frame[column], groups(table, roles.id, roles.band), ticks, value)

    def turn(column: int) -> tuple[bool, bool, int]:
        """Filters go first, and then the finest split, which may make the others idle."""
        is_last_resort = table.keys[column] == names.FILE or table.frame[column].dtype.kind == "f"
        return not splits[column].are_filters, is_last_resort, -splits[column].labels

    splits = {column: found for column in spare if (found := split_by(column))}
    for column in sorted(splits, key=turn):
        if (split := split_by(column)) is not None:
            roles = _with_split(table, roles, column, split)
    return roles


def _with_split(table: Table, roles: Roles, column: int, split: Split) -> Roles:
    options = table.options
    key = table.keys[column]
    is_text = table.kinds[column] == "text"
    is_name = is_text or table.frame[column].dtype.kind in "iuO"
    is_light_curve = roles.error is not None
    lacks_band = roles.band is None and options.band is None and NONE not in options.given
    lacks_id = roles.id is None and options.id is None and not known_source(table).name
    if lacks_band and is_text and split.labels <= _MAX_GUESSED_BANDS:
        is_offset = not any(table.names) or (roles.id is not None and split.shifts_level)
        are_filters = split.are_filters and (is_light_curve or not split.repeats_times)
        if are_filters or (is_offset and is_light_curve and key != names.FILE):
            return replace(roles, band=column)
    if lacks_id and split.overlaps and key not in names.BANDS:
        if table.words[column][-1:] == ["id"] or (split.repeats_times and is_name):
            return replace(roles, id=column)
        if options.is_survey and split.is_in_blocks and is_name:
            note = Note(
                "{column} was taken to name the series, since its labels start the times again. "
                "If they are filters or instruments, give it as {--band=}.",
                warns=True,
                column=table.label(column),
            )
            return replace(roles, id=column, notes=(*roles.notes, note))

    # Parts of a table that follow each other in time are what one expects of them.
    is_label = is_text and key not in (names.FILE, names.FOLDER)
    is_suspect = (
        split.is_evident
        or (is_label and split.shifts_level)
        or (options.is_survey and lacks_id and is_name and (split.overlaps or is_label))
    )
    is_declined = NONE in (options.id, options.band, *options.given)
    if is_declined or not is_suspect or (key == names.FILE and roles.id is not None):
        return roles
    note = Note(
        "{column} parts the rows into groups, and is not used. If it names series, give it as "
        "{--id=}; if filters or instruments, as {--band=}; if it marks bad rows, drop those.",
        warns=True,
        column=table.label(column),
    )
    return replace(roles, notes=(*roles.notes, note))


def _possible_errors(table: Table, time: Time, value: int | None, measures: list[int]) -> list[int]:
    if any(table.names) or len(time.columns) != 1 or table.options.error is not None:
        return [column for column in measures if names.ERROR.fullmatch(table.keys[column])]
    # Without a header, a third column holds errors if it is positive and too small for a series.
    rest = measures if value is None else [value, *measures]
    if len(rest) != 2:
        return []
    values, errors = map(table.numbers, rest)
    positive = errors[errors > 0]
    largest = max(
        _ERROR_OVER_SCATTER * np.nanstd(values), _ERROR_OVER_LEVEL * abs(np.nanmedian(values))
    )
    return rest[1:] if len(positive) >= 0.9 * len(errors) and np.median(positive) < largest else []


def _find_error(table: Table, value: int, candidates: list[int]) -> int | None:
    """The known source's, or one named after the values, or the only one that is no other's."""
    source = known_source(table)

    def is_error_of(column: int, other: int) -> bool:
        name = re.escape(table.keys[other])
        pattern = rf"(e|s|sig|sigma|err)?_?{name}_?(err\w*|unc\w*|sigma)?"
        return column != other and bool(name and re.fullmatch(pattern, table.keys[column]))

    found = table.named(filter(None, [source.errors_of_values.get(table.keys[value])]))
    found += [column for column in candidates if is_error_of(column, value)]
    if not source.name:
        found += table.named(f"{prefix}{table.keys[value]}" for prefix in "es" if table.keys[value])
    unclaimed = [
        column
        for column in candidates
        if not any(is_error_of(column, other) for other in range(len(table.names)))
    ]
    if len(unclaimed) == 1 and (not source.name or table.keys[unclaimed[0]] == "dy"):
        found += unclaimed
    found += [column for column in unclaimed if table.keys[column] == "dy"]
    return next((column for column in found if table.kinds[column] == "number"), None)


def _find_value(table: Table, candidates: list[int], errors: list[int], time: Time) -> int:
    if not candidates:
        raise InputError(
            Note(
                "It has no column of values besides the time, among the {columns}. Name it with "
                "{--value=}.",
                columns=table.listed(range(len(table.names))),
            )
        )
    source = known_source(table)
    known = table.named(source.errors_of_values)
    if known and source.has_default_value:
        return known[0]
    candidates = known or candidates
    keys = [table.keys[column] for column in candidates]
    # Beside x or z, y is one axis of a sensor.
    is_axis = {"x", "z"} & set(keys) and not table.options.is_survey
    usual = [
        candidates[keys.index(name)]
        for name in (() if known else names.VALUES)
        if keys.count(name) == 1 and not (name == "y" and is_axis)
    ]
    if usual:
        # Of a flux and a magnitude, the one that is filled in and has errors was measured.
        rivals = usual if table.keys[usual[0]] in names.BRIGHTNESS else usual[:1]
        return (
            max(rivals, key=lambda c: _completeness(table, c, errors)) if rivals[1:] else usual[0]
        )
    if len(candidates) > 1:
        candidates = [
            column
            for column, key in zip(candidates, keys, strict=True)
            if not _is_auxiliary(table, column, time)
            and not (key[:1] in "es" and key[1:] in keys and key)
        ] or candidates
    if len(candidates) == 1:
        return candidates[0]
    advice = "."
    if not known and any(table.names):
        advice = (
            ", or give {--layout=columns} for a series each. If one of them names the series, "
            "give it as {--id=}."
        )
    elif not known:
        advice = "; if the file is all values, give {--layout=wrapped}, rows or columns."
    template = "The values could be in any of the {columns}. Name one with {--value=}" + advice
    raise InputError(Note(template, columns=table.listed(candidates)))


def _completeness(table: Table, column: int, errors: list[int]) -> tuple[bool, bool]:
    is_filled = np.mean(np.isnan(table.numbers(column))) < _EMPTY_SHARE
    return bool(is_filled), _find_error(table, column, errors) is not None


def _is_auxiliary(table: Table, column: int, time: Time) -> bool:
    """A constant, a flag, another axis, or the time again in other units."""
    try:
        if is_other_axis(table, column):
            return True
        values = table.numbers(column)
    except InputError:
        return False
    is_known = ~np.isnan(values)
    values = values[is_known]
    distinct = np.unique(values)
    is_flag = not (distinct % 1).any() and len(distinct) <= _MAX_FLAG_VALUES < len(values) / 5
    words = {*table.words[column]}
    if len(distinct) <= 1 or names.FLAG_WORDS & words or (is_flag and not words):
        return True
    if not hasattr(time.values, "asi8") or (words and not names.DATE_WORDS & words):
        return False
    return bool(np.corrcoef(time.values.asi8[is_known].astype(float), values)[0, 1] > 1 - 1e-6)


def _unit(table: Table, time: Time) -> str | None:
    """Dates less than a second apart are counted in seconds, so that frequencies are in hertz."""
    if time.values is None:
        return None
    if table.options.unit is not None:
        return table.options.unit
    if hasattr(time.values, "tz") and len(time.values) > 2:
        microseconds = np.median(np.abs(np.diff(time.values.as_unit("us").asi8)))
        return "s" if 0 < microseconds < 1e6 else time.unit
    return time.unit


def _account(table: Table, roles: Roles, time: Time) -> Note:
    counted = "the row number" + " over the sample rate" * (time.values is not None)
    parts = [f"time = {table.listed(roles.time) if roles.time else counted}"]
    single = {"value": roles.value, "error": roles.error, "series": roles.id, "band": roles.band}
    parts += [f"{role} = {table.label(c)}" for role, c in single.items() if c is not None]
    parts += [f"given = {table.listed(roles.given)}"] if roles.given else []
    used = roles.columns
    unused = [c for c, kind in enumerate(table.kinds) if c not in used and kind != "missing"]
    source = known_source(table).name
    return Note(
        "{source}{roles}{unused}.",
        source=f"{source}: " if source else "",
        roles=joined(parts),
        unused=f"; not used: {table.listed(unused)}" if unused else "",
    )
