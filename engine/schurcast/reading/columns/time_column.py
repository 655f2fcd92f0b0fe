"""Finds the column, or the columns, that tell a table's time. Values outweigh names."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from schurcast.data.units import converted
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.columns.dates import in_zone
from schurcast.reading.columns.names import SAMPLE_TIMES, known_source
from schurcast.reading.columns.time_values import Time, date_part, decode, hours_of, is_clock
from schurcast.reading.columns.vocabulary import (
    AGE_NAME,
    CALENDAR_WORDS,
    DATE_PARTS,
    DEPTH_NAMES,
    END_WORDS,
    PACKED_CLOCK_NAMES,
    PACKED_DAY_NAMES,
    ROW_NUMBER_NAMES,
    START_WORDS,
    TIME_NAMES,
    WEAK_TEXT_TIME_NAMES,
    WEAK_TIME_NAMES,
    WEEK,
    DatePart,
    bracketed_unit,
    unit_among,
)
from schurcast.reading.idle_options import note_idle_date_options
from schurcast.reading.options import NONE, Options
from schurcast.reading.table import Table
from schurcast.types import Floats

_ROWS_JUDGED = 100_000  # the first so many tell whether a column behaves like a time
# The thresholds are guesses, which the tests hold against real files.
_ORDERED_SHARE = 0.85  # of the steps; the others are where instruments or series follow each other
_COUNTING_SHARE = 0.7  # of a counter's steps are 1, even if it wraps at 4 or loses packets
_REPEATED_SHARE = 1 / 3  # of the dates repeat, at least, if each day has several hours
_FEWEST_TIMES = 4  # fewer different values are labels
_MOST_PLAIN_COLUMNS = 3  # without a header, so few are time, value and error
_SMALLEST_DAY_COUNT = 100  # a survey's Julian dates are larger, and a phase is not
_WEEKS_IN_MONTH = 6


def find_time(table: Table, taken: set[int]) -> Time:
    """`taken`: the columns that have another role."""
    options = table.options
    if options.time == (NONE,):
        return settled(Time(None, []), options)
    if not options.time and (options.rate or table.rate):
        return settled(sampled(table, len(table.frame)), options)
    source = known_source(table)
    columns = (
        [table.find(wanted, "--time") for wanted in options.time]
        or table.named(source.times)[:1]
        or _guess(table, taken)
    )
    time = decode(table, columns) if columns else Time(None, [])
    if columns and source.unit and not time.unit and np.nanmax(time.values) > _SMALLEST_DAY_COUNT:
        time = time._replace(unit=source.unit)
    return settled(time, options)


def sampled(table: Table, count: int) -> Time:
    """The times of even samples, if the caller or the file tells their rate."""
    options = table.options
    if (rate := options.rate or table.rate) is None:
        return Time(None, [])
    if not options.rate:
        note = Note("The sample rate is {rate:.10g} Hz, as the file says.", rate=rate)
    elif table.rate in (None, rate):
        note = Note("The sample rate is {rate:.10g} Hz, from {--rate=}.", rate=rate)
    else:
        note = Note(
            "The sample rate is {rate:.10g} Hz, from {--rate=}; the file says {stated:.10g} Hz.",
            rate=rate,
            stated=table.rate,
        )
    options.note(note)
    return Time(converted(np.arange(count) / rate, "s", options.unit), [], options.unit or "s")


def settled(time: Time, options: Options) -> Time:
    """In the caller's zone. Every table's times pass here, so idle options for dates are noted."""
    note_idle_date_options(options, time.values)
    if options.timezone is None or not hasattr(time.values, "tz"):
        return time
    return time._replace(values=in_zone(time.values, options.timezone))


def is_row_number(table: Table, column: int) -> bool:
    """Such as the index that pandas or R writes before the first column."""
    is_unnamed = {*table.words[column][:1]} <= ROW_NUMBER_NAMES
    if column > 0 or not any(table.names) or table.kinds[column] != "number" or not is_unnamed:
        return False
    values = table.numbers(column)
    return bool((values % 1 == 0).all() and (np.diff(values) > 0).all())


def is_other_axis(table: Table, column: int) -> bool:
    """A counter that wraps, or a core's depth. It places the rows, and measures nothing."""
    is_depth = bool(_outer_words(table, column) & DEPTH_NAMES)
    return (is_depth and _is_ordered(table.numbers(column))) or _wraps(table, column)


def is_named_as_time(table: Table, column: int) -> bool:
    return _is_plainly_named(table, column) or (
        bool(_outer_words(table, column) & WEAK_TIME_NAMES) or _has_unit_of_time(table, column)
    )


def _outer_words(table: Table, column: int) -> set[str]:
    return {*table.words[column][:1], *table.words[column][-1:]}


def _has_unit_of_time(table: Table, column: int) -> bool:
    stated = bracketed_unit(f"[{table.units.get(column, '')}]")
    return bool(stated or bracketed_unit(table.names[column]))


def _is_plainly_named(table: Table, column: int) -> bool:
    words = table.words[column]
    is_age = words[:1] == [AGE_NAME] and unit_among(words[1:]) not in (None, "min")
    return is_age or bool(_outer_words(table, column) & TIME_NAMES)


def _guess(table: Table, taken: set[int]) -> list[int]:
    """Dates come first, then parts of dates, then names, and last the order of the columns."""
    free = [c for c, what in enumerate(table.kinds) if c not in taken and what != "missing"]
    if packed := table.named(PACKED_DAY_NAMES):
        return packed + table.named(PACKED_CLOCK_NAMES)[:1]
    if columns := _date_and_clock(table, free) or _date_parts(table, free):
        return _better_than_dates(table, free, columns) or columns
    if durations := [column for column in free if table.frame[column].dtype.kind == "m"]:
        return durations[:1]
    numeric = [column for column in free if table.kinds[column] == "number"]
    if len(numeric) == 1 and table.options.value is None and "jd" not in table.keys[numeric[0]]:
        # The only numbers are the values.
        free.remove(numeric.pop())
    if named := _by_name(table, free):
        return named
    if numeric:
        return [_by_position(table, numeric)]
    # Distinct texts with digits are refused as dates, rather than passed over.
    if free and table.kinds[free[0]] == "text":
        cells = table.frame[free[0]]
        return free[:1] if re.search(r"\d\d", str(cells.iloc[0])) and cells.is_unique else []
    return []


def _better_than_dates(table: Table, free: list[int], dated: list[int]) -> list[int]:
    """Numbers named as the time, if the dates only round them or tell of something else."""
    rivals = [c for c in table.named(SAMPLE_TIMES) if c in free and table.kinds[c] == "number"]
    if not (rivals := _by_name(table, [c for c in rivals if c not in dated])):
        return []
    numbers = table.numbers(rivals[0])
    has_fractions = bool(np.any(numbers % 1 > 0))
    with suppress(InputError):
        dates = decode(replace(table, options=replace(table.options, notes=[])), dated).values
        if hasattr(dates, "tz") and dates.notna().any():
            days = ((dates - dates.min()) / np.timedelta64(1, "D")).to_numpy()
            if np.nanstd(numbers - days) < 1:  # both count the same days
                return rivals if has_fractions and not np.any(days % 1 > 0) else []
    # A date of discovery or of processing: its name is no plain one, and it changes less often.
    is_aside = len(dated) == 1 and table.keys[dated[0]] not in TIME_NAMES
    is_finer = len(np.unique(numbers)) > table.frame[dated[0]].nunique()
    is_unnamed = not is_named_as_time(table, dated[0])
    is_sound = "jd" in table.keys[rivals[0]] or _is_ordered(numbers) or is_unnamed
    return rivals if is_aside and is_sound and (is_finer or (is_unnamed and has_fractions)) else []


def _date_and_clock(table: Table, free: list[int]) -> list[int]:
    dates = [column for column in free if table.kinds[column] == "date"]
    clocks = [column for column in dates if is_clock(table, column)]
    days = [column for column in dates if column not in clocks][:1]
    if days and not clocks:
        clocks = [column for column in free if _is_hour_of(table, column, days[0])]
    return days + clocks[:1]


def _is_hour_of(table: Table, column: int, day: int) -> bool:
    """Whether it holds hours that the dates lack. "hr" may as well be a heart rate."""
    is_named = bool({*table.words[column][:1]} & DATE_PARTS["hour"].names)
    if not is_named or table.kinds[column] != "number" or hours_of(table, column) is None:
        return False
    rows = table.frame.iloc[:_ROWS_JUDGED]
    has_clock = rows[day].drop_duplicates().astype(str).str.contains(r"[ T][0:]*[1-9]\d?:|:0?[1-9]")
    labels = [c for c, what in enumerate(table.kinds) if what == "text"]
    return not has_clock.any() and rows[[day, *labels]].duplicated().mean() >= _REPEATED_SHARE


def _date_parts(table: Table, free: list[int]) -> list[int]:
    """Year, month and what follows, or year and week: by their names, or else by their order."""
    has_header = any(table.names)

    def next_part(part: DatePart, found: list[int]) -> int | None:
        if has_header:
            candidates = [c for c in free if c not in found and _is_called(table, c, part)]
        elif not found:
            candidates = free[:2]
        else:
            # An unnamed column is the next part only while the times so far still repeat.
            is_needed = found[-1] + 1 in free[:-1] and table.frame[found].duplicated().any()
            candidates = [found[-1] + 1] if is_needed else []
        return next(
            (c for c in candidates if _is_within(date_part(table, c), part, has_header)), None
        )

    found: list[int] = []
    for part in DATE_PARTS.values():
        if (column := next_part(part, found)) is None:
            break
        found.append(column)
    if len(found) in (1, 2) and (week := next_part(WEEK, found[:1])) is not None:
        last = np.nanmax(table.numbers(week)) if table.kinds[week] == "number" else 0
        # Beside a month it may count that month's weeks. Without a name it must fill a year.
        if last > (_WEEKS_IN_MONTH * (len(found) - 1) if has_header else WEEK.most - 2):
            return [found[0], week]
    return found if len(found) > 1 else []


def _is_called(table: Table, column: int, part: DatePart) -> bool:
    """By its whole name. Years and weeks may be qualified, as in "ISO year" or "week_number"."""
    words = table.words[column]
    if part in (DATE_PARTS["year"], WEEK):
        words = [word for word in words if word not in CALENDAR_WORDS]
    return "".join(words) in part.names


def _is_within(values: Floats | None, part: DatePart, is_named: bool) -> bool:
    """A named part may have gaps, and one bad value, which then gets its own error."""
    if values is None:
        return False
    distinct = np.unique(values[~np.isnan(values)] if is_named else values)
    is_good = (distinct >= part.least) & (distinct <= part.most) & (np.floor(distinct) == distinct)
    return bool(np.sum(~is_good) <= is_named and np.sum(is_good) > np.sum(~is_good))


def _by_name(table: Table, free: list[int]) -> list[int]:
    """Of the columns that are named as times, the one that behaves most like one."""

    def is_ordered(column: int) -> bool:
        is_numeric = table.kinds[column] == "number"
        return is_numeric and _is_ordered(table.numbers(column)) and not _wraps(table, column)

    def could_be_time(column: int) -> bool:
        """Rows may be in any order, but times vary, and are no handful of labels."""
        if table.kinds[column] != "number":
            return bool(_outer_words(table, column) & (TIME_NAMES | WEAK_TEXT_TIME_NAMES))
        if is_ordered(column) or not _is_plainly_named(table, column):
            return is_ordered(column)
        values = table.numbers(column)[:_ROWS_JUDGED]
        return len(np.unique(values)) >= min(_FEWEST_TIMES, len(values))

    named = [c for c in free if is_named_as_time(table, c) and could_be_time(c)]
    if not named:
        return []
    # The start and the end of each exposure, unless its middle is given too.
    starts = [column for column in named if {*table.words[column][-1:]} & START_WORDS]
    ends = [column for column in named if {*table.words[column][-1:]} & END_WORDS]
    if len(starts) == len(ends) == 1 and table.words[ends[0]][:-1] not in table.words:
        return starts + ends

    def merit(column: int) -> tuple[bool, bool, bool]:
        """Whole days beside the same times with their fractions are only the nights."""
        is_number = table.kinds[column] == "number"
        has_fractions = is_number and bool(np.any(table.numbers(column)[:_ROWS_JUDGED] % 1 > 0))
        return is_ordered(column), _is_plainly_named(table, column), has_fractions

    best = max(named, key=merit) if len(named) > 1 else named[0]
    if table.kinds[best] == "number" and _wraps(table, best):
        table.options.note(
            Note(
                "{label} counts up and starts again, and its rows were taken as repeats of the "
                "same times. If it is a counter, name the time with {--time=}, or give "
                "{--time=none}.",
                warns=True,
                label=table.label(best),
            )
        )
    return [best]


def _by_position(table: Table, numeric: list[int]) -> int:
    """The first column of numbers, or the one after a row number or a counter."""
    first, *rest = numeric
    wraps = _wraps(table, first)
    has_next = len(rest) + (table.options.value is not None) > 1
    if (wraps or is_row_number(table, first)) and has_next and _is_ordered(table.numbers(rest[0])):
        return rest[0]
    is_plain = not any(table.names) and len(numeric) <= _MOST_PLAIN_COLUMNS
    if not wraps and (is_plain or _is_ordered(table.numbers(first))):
        return first
    raise InputError(
        Note(
            "None of the {columns} is plainly the time{why}. Name it with {--time=}; for even "
            "samples give {--rate=}, or {--time=none}{layouts}.",
            columns=table.listed(numeric),
            why=f", since {table.label(first)} counts up and starts again" if wraps else "",
            layouts=""
            if any(table.names)
            else Note(", or {--layout=wrapped}, rows or columns if all are values"),
        )
    )


def _is_ordered(values: Floats) -> bool:
    """Whether most steps go up, or most go down."""
    steps = np.diff(values[:_ROWS_JUDGED])
    return bool(len(steps) == 0 or max((steps > 0).mean(), (steps < 0).mean()) >= _ORDERED_SHARE)


def _wraps(table: Table, column: int) -> bool:
    """Whether it counts up and starts again, although no other series starts there."""
    values = table.numbers(column)[:_ROWS_JUDGED]
    steps = np.diff(values)
    restarts = np.flatnonzero(steps < 0)
    if not len(restarts) or (steps == 1).mean() < _COUNTING_SHARE or len(table.files) > 1:
        return False
    if (values % 1).any():
        return False
    # One restart may be a second run, unless it comes where a binary counter overflows.
    if len(restarts) == 1 and (values[restarts[0] + 1] != 0 or np.log2(values.max() + 1) % 1):
        return False
    rows = table.frame.iloc[: len(values)]
    starts_series = np.zeros(len(steps), dtype=bool)
    for other in rows.columns.drop(column):
        # A column of labels changes only where the count starts again.
        changes = np.diff(rows[other].factorize()[0]) != 0
        if changes[restarts].sum() > changes.sum() / 2:
            starts_series |= changes
    return bool(starts_series[restarts].mean() < 0.5)
