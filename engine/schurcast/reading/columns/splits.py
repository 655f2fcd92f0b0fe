"""Tells from their values which columns part a table's rows into series or bands."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.reading.columns.names import FILTER
from schurcast.types import Floats, Integers

if TYPE_CHECKING:
    import pandas as pd

# All of these are guesses, checked on the real files of the tests.
_LEAST_ROWS = 4  # of a label, on average
_REPEATED = 0.3  # the share of rows that repeat a time, above which series lie side by side
_OVERLAP = 1.2  # the labels' spans, summed, over the whole span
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
