"""The one finder of which column is what. It looks at a sample of the rows.

The roles then hold for every row, file or batch of that layout. So a column that is named as an id
or a band keeps its role even where the sample shows only one label.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from schurcast.backend.series_constants import RULES
from schurcast.errors import InputError
from schurcast.notes import Note, joined
from schurcast.reading.columns import names
from schurcast.reading.columns.names import known_source
from schurcast.reading.columns.splits import Split, find_split
from schurcast.reading.columns.time_column import Time, find_time, is_other_axis, is_row_number
from schurcast.reading.options import NONE
from schurcast.reading.table import Table
from schurcast.types import Column, Floats, Integers

_ONE_STAR = 3 / 3600  # degrees: twice the radius within which ZTF matches its sources
_ID_REPEATS = 0.5  # the least share of repeated cells in a column of ids; a row's key has none
# These are guesses, checked on the real files of the tests.
_MAX_GUESSED_BANDS = 12
_MAX_FLAG_VALUES = 4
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
        value = _find_value(table, others or errors or numeric, time)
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
        cells = table.frame[column]
        if cells.duplicated().mean() < _ID_REPEATS and table.whole_column is not None:
            cells = table.whole_column(column)  # rows in the order of time repeat an id only later
        if table.keys[column] == "unique_id" or cells.duplicated().mean() >= _ID_REPEATS:
            found.append(column)
    varying = (column for column in found if len(found) > 1 and table.frame[column].nunique() > 1)
    return next(varying, found[0] if found else None)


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
    import pandas as pd

    spare = [c for c in table.frame.columns if c not in roles.columns and _may_label(table, c)]
    if not spare or time.values is None:
        return roles
    ticks = np.where(pd.isna(time.values), np.nan, getattr(time.values, "asi8", time.values))
    value = table.numbers(roles.value)

    def split_by(column: int) -> Split | None:
        return find_split(table.frame[column], _groups(table, roles), ticks, value)

    # Dates that fill a calendar once are one series, whose labels are weekdays or the like.
    is_calendar = hasattr(time.values, "tz") and _is_even(ticks)
    splits = {} if is_calendar else {c: found for c in spare if (found := split_by(c))}
    # Filters go first, and then the finest split, which may make the others idle.
    for column in sorted(splits, key=lambda c: (not splits[c].are_filters, -splits[c].labels)):
        if (split := split_by(column)) is not None:
            roles = _with_split(table, roles, column, split)
    return roles


def _with_split(table: Table, roles: Roles, column: int, split: Split) -> Roles:
    options = table.options
    is_text = table.kinds[column] == "text"
    lacks_band = roles.band is None and options.band is None and NONE not in options.given
    lacks_id = roles.id is None and options.id is None and not known_source(table).name
    is_few = split.labels <= _MAX_GUESSED_BANDS
    is_light_curve = roles.error is not None
    if lacks_band and is_text and is_few:
        is_unnamed_band = is_light_curve and not any(table.names)
        is_offset = roles.id is not None and is_light_curve and split.shifts_level
        if is_unnamed_band or is_offset or (split.are_filters and not split.repeats_times):
            return replace(roles, band=column)
        if split.are_filters and is_light_curve:
            return replace(roles, band=column)
    if lacks_id and split.overlaps:
        is_named = table.words[column][-1:] == ["id"]
        is_other_band = table.keys[column] in names.BANDS
        if is_named or (split.repeats_times and not is_other_band):
            return replace(roles, id=column)
        if options.is_survey and split.is_in_blocks and not is_other_band:
            note = Note(
                "{column} was taken to name the series, since its labels start the times again. "
                "If they are filters or instruments, give it as {--band=}.",
                warns=True,
                column=table.label(column),
            )
            return replace(roles, id=column, notes=(*roles.notes, note))
    is_declined = NONE in (options.id, options.band, *options.given)
    may_be_id = options.is_survey and lacks_id and split.overlaps
    if is_declined or not (split.is_evident or may_be_id):
        return roles
    note = Note(
        "{column} parts the rows into groups that cover the same times, and is not used. If it "
        "names series, give it as {--id=}; if filters or instruments, as {--band=}.",
        warns=True,
        column=table.label(column),
    )
    return replace(roles, notes=(*roles.notes, note))


def _may_label(table: Table, column: int) -> bool:
    """Text or whole numbers. Flags and counters are no labels."""
    if names.FLAG_WORDS & {*table.words[column]} or column in table.named(
        known_source(table).flags
    ):
        return False
    if table.kinds[column] != "number":
        return table.kinds[column] == "text"
    cells = table.frame[column]
    if cells.dtype.kind == "f":
        return _is_named_as_label(table, column) and not (cells.dropna() % 1).any()
    return cells.dtype.kind != "b"


def _groups(table: Table, roles: Roles) -> Integers:
    """A number for each pair of an id and a band."""
    import pandas as pd

    groups = np.zeros(len(table.frame), np.int64)
    for column in (c for c in (roles.id, roles.band) if c is not None):
        codes, labels = pd.factorize(table.frame[column], use_na_sentinel=False)
        groups = groups * len(labels) + codes
    return groups


def _is_even(ticks: Floats) -> bool:
    """Mostly in order at one step. Months differ from theirs by a tenth."""
    steps = np.abs(np.diff(ticks))
    step = np.nanmedian(steps)
    return bool(
        np.mean(np.abs(steps - step) < 0.12 * step) > 0.7
        and len(np.unique(ticks)) > 0.9 * len(ticks)
    )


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


def _find_value(table: Table, candidates: list[int], time: Time) -> int:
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
    for name in () if known else names.VALUES:
        if keys.count(name) == 1 and not (name == "y" and is_axis):
            return candidates[keys.index(name)]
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
