"""Tells from their values which columns part a table's rows into series or bands."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.reading.columns.names import FILTER, FLAG_WORDS, known_source
from schurcast.reading.columns.time_values import Time
from schurcast.reading.table import Table
from schurcast.types import Floats, Integers

if TYPE_CHECKING:
    import pandas as pd

# All of these are guesses, checked on the real files of the tests.
_LEAST_ROWS = 4  # of a label, on average
_REPEATED = 0.3  # the share of rows that repeat a time, above which series lie side by side
_OVERLAP = 1.2  # the labels' spans, summed, over the whole span
_UNEVEN_MONTHS = 0.12  # February is a tenth shorter than January
_EVEN_SHARE = 0.7  # of the steps of a calendar with gaps
_LEVEL_SHARE = 0.2  # of the values' variance that the labels' means explain
_LEVEL_F = 10  # their F statistic, which chance does not reach with so many rows per label


class Split(NamedTuple):
    """What a column's labels do to the rows of one series, or of each of several."""

    labels: int
    overlaps: bool  # they cover the same times, and so do not merely follow each other
    repeats_times: bool  # a time comes once per label
    is_in_blocks: bool  # each label's rows are together
    shifts_level: bool
    are_filters: bool

    @property
    def is_evident(self) -> bool:
        """Whether the rows are surely not one homogeneous series."""
        return self.overlaps and (self.repeats_times or self.is_in_blocks or self.shifts_level)


def may_label(table: Table, column: int) -> bool:
    """Text, whole numbers or truth values; or numbers that stand in blocks, as a position does."""
    if FLAG_WORDS & {*table.words[column]} or column in table.named(known_source(table).flags):
        return False
    if table.kinds[column] != "number":
        return table.kinds[column] == "text"
    if table.frame[column].dtype.kind in "iub":
        return True
    codes, labels = table.frame[column].factorize()
    codes = codes[codes >= 0]
    changes = np.count_nonzero(codes[1:] != codes[:-1])
    return bool(
        table.words[column][-1:] == ["id"] or changes < min(len(codes) / _LEAST_ROWS, len(labels))
    )


def groups(table: Table, *columns: int | None) -> Integers:
    """A number for each combination of these columns' labels."""
    import pandas as pd

    numbers = np.zeros(len(table.frame), np.int64)
    for column in (c for c in columns if c is not None):
        codes, labels = pd.factorize(table.frame[column], use_na_sentinel=False)
        numbers = numbers * len(labels) + codes
    return numbers


def uneven_ticks(time: Time) -> Floats | None:
    """The times as numbers. Dates that fill a calendar once are one series, whose labels are
    weekdays or the like, and give None.
    """
    import pandas as pd

    if time.values is None:
        return None
    ticks = np.where(pd.isna(time.values), np.nan, getattr(time.values, "asi8", time.values))
    if not hasattr(time.values, "tz") or len(ticks) < 2:
        return ticks
    steps = np.abs(np.diff(ticks))
    step = np.nanmedian(steps)
    is_even = np.mean(np.abs(steps - step) < _UNEVEN_MONTHS * step) > _EVEN_SHARE
    return None if is_even and len(np.unique(ticks)) > _EVEN_SHARE * len(ticks) else ticks


def find_split(cells: pd.Series, series: Integers, time: Floats, value: Floats) -> Split | None:
    """None for a column that is no set of labels, or has only one in each series.

    `series` numbers from 0 the groups of rows that other columns already tell apart.
    """
    import pandas as pd

    codes, labels = pd.factorize(cells)
    is_used = (codes >= 0) & np.isfinite(time) & np.isfinite(value)
    if not 1 < len(labels) <= is_used.sum() / _LEAST_ROWS:
        return None
    time = time[is_used]
    value = value[is_used]
    series = pd.factorize(series[is_used])[0]
    codes = codes[is_used]
    group = pd.factorize(series * len(labels) + codes)[0]
    added = int(group.max() - series.max())
    if added == 0 or group.max() + 1 > len(group) / _LEAST_ROWS:
        return None

    # One-way analysis of variance, within each series.
    before = _scatter(series, value)
    after = _scatter(group, value)
    freedom = len(value) - group.max() - 1
    shifts_level = (
        before - after > _LEVEL_SHARE * before
        and (before - after) / added > _LEVEL_F * after / freedom
    )
    repeats = _repeats(series, time) - _repeats(group, time)
    return Split(
        labels=len(labels),
        overlaps=_spans(group, time) > _OVERLAP * _spans(series, time),
        repeats_times=repeats > _REPEATED * len(time),
        is_in_blocks=bool(np.count_nonzero(np.diff(codes)) <= group.max()),
        shifts_level=bool(shifts_level),
        are_filters=all(FILTER.fullmatch(str(label).strip()) for label in labels),
    )


def _scatter(group: Integers, value: Floats) -> float:
    """The sum of squares about each group's mean."""
    means = np.bincount(group, value) / np.bincount(group)
    return float(np.sum((value - means[group]) ** 2))


def _spans(group: Integers, time: Floats) -> float:
    first = np.full(group.max() + 1, np.inf)
    last = -first
    np.minimum.at(first, group, time)
    np.maximum.at(last, group, time)
    return float(np.sum(last - first))


def _repeats(group: Integers, time: Floats) -> int:
    """The rows whose time their group already has."""
    order = np.lexsort((time, group))
    return int(np.sum((np.diff(time[order]) == 0) & (np.diff(group[order]) == 0)))
