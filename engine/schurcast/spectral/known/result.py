"""`PeriodFits`: the amplitudes and phases of many series at known periods."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.data.checks import whole_number
from schurcast.data.durations import without_calendar
from schurcast.data.times import TimeAxis
from schurcast.data.units import DAYS_PER_UNIT, natural_period
from schurcast.plotting.maps import Layer, plot_maps, plot_rhythms
from schurcast.surveys.jobs import SurveyResult
from schurcast.types import Array, Complexes, FilePath, Floats, Integers, Objects, Times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# What a term cannot be told from, in the column `_rival`. Another term is its number from 1.
NO_RIVAL = 0
SLOW_CHANGE = -1
OWN_PHASE = -2
ALIASED = -3
_SURE = 0.05  # the q-value below which a plot marks a series
_YEARLY = 0.01  # how close to a year a period is, whose maxima a map shows as months


def q_values(p_value: Floats) -> Floats:
    """Benjamini and Hochberg (1995): the least of p n / rank from each rank on. NaN is no test."""
    tested = np.flatnonzero(~np.isnan(p_value))
    order = tested[np.argsort(-p_value[tested])]
    q_value = np.full(len(p_value), np.nan)
    ranks = np.arange(len(order), 0, -1)
    q_value[order] = np.minimum.accumulate(p_value[order] * len(order) / ranks)
    return q_value


class PeriodFits(SurveyResult):
    """The result of `fit_periods`: terms `amplitude * cos(2 pi (t - epoch) / period + phase)`.

    What belongs to a term has the shape (series, periods x nterms), with the harmonics of each
    period together. It is NaN for a term that the times cannot measure at all.

    Attributes:
        period: Each term's, in the unit of the times, which is days for dates.
        amplitude_err: The standard error of `amplitude`.
        phase_err: That of `phase`, in radians, and at most pi.
        term_p_value: The chance that noise gives a term so much, beside all the other terms.
        p_value: For each series, the chance that noise gives all terms together so much.
        power: The share of the chi-square about the mean and `given` that the terms explain.
        mean: The level that they vary about, in the middle of the series and in its first band.
        left_out: The number of each series' missing samples.
    """

    period: Floats
    amplitude_err: Floats
    phase_err: Floats
    term_p_value: Floats
    p_value: Floats
    power: Floats
    mean: Floats
    left_out: Integers
    _wave: Complexes  # amplitude * exp(i phase)
    _rival: Array
    _is_correlated: Array
    _is_dominated: Array
    _zero: Floats  # the epoch, as the origin of a `TimeAxis`
    _middle: Floats  # of the series, from the epoch
    _reach: Floats  # half its span
    _trend: Floats  # the coefficients of the powers of (t - middle) / reach

    @cached_property
    def amplitude(self) -> Floats:
        """In the data's units: half the distance from the trough to the crest."""
        return np.where(np.isnan(self.amplitude_err), np.nan, np.abs(self._wave))

    @cached_property
    def phase(self) -> Floats:
        """In radians from -pi to pi, at the `epoch`."""
        return np.where(self.amplitude > 0, np.angle(self._wave), np.nan)

    @cached_property
    def peak_time(self) -> Floats:
        """The time from the `epoch` to each term's first maximum."""
        # A maximum at the epoch itself must not be rounded to a whole period later.
        turns = -self.phase / math.tau
        return np.maximum(turns - np.floor(turns + 1e-12), 0.0) * self.period

    @property
    def peak_time_err(self) -> Floats:
        """Its standard error."""
        return self.phase_err / math.tau * self.period

    @cached_property
    def q_value(self) -> Floats:
        """The least false discovery rate at which each series counts as periodic among all."""
        return q_values(self.p_value)

    @property
    def epoch(self) -> Array:
        """For each series: 0 for numbers, and for dates the midnight before its first, in UTC."""
        return self._dates(self._zero) if self._outcome.axis.kind == "date" else self._zero.copy()

    @property
    def peak_date(self) -> Array | None:
        """For times that are dates, `epoch` plus `peak_time`."""
        if self._outcome.axis.kind != "date":
            return None
        seconds = np.rint(self.peak_time * 86400 * DAYS_PER_UNIT[str(self._unit)] * 1e3) / 1e3
        return self._dates(self._zero[:, None] + 1e6 * seconds)

    @staticmethod
    def _dates(microseconds: Floats) -> Array:
        is_date = np.abs(microseconds) < 2.0**62
        stamps = np.rint(np.where(is_date, microseconds, 0)).astype(np.int64).astype("M8[us]")
        return np.where(is_date, stamps, np.datetime64("NaT", "us"))

    @cached_property
    def note(self) -> Objects:
        """For each term, what the times cannot tell it from, or else what spoils the fit."""
        notes = np.full(self.period.shape, "", dtype=object)
        notes[self._is_correlated] = "the residuals are correlated"
        notes[self._is_dominated] = "a few points carry much of the chi-square"
        notes[self._rival == ALIASED] = "is shorter than two steps of the times"
        notes[self._rival == SLOW_CHANGE] = "cannot be told from the mean or the trend"
        notes[self._rival == OWN_PHASE] = "the samples fall at too few phases"
        series, term = np.nonzero(self._rival > 0)
        periods, which = np.unique(self.period[series, self._rival[series, term] - 1], False, True)
        words = [f"cannot be told from the period {natural_period(p, self._unit)}" for p in periods]
        notes[series, term] = np.array(words, dtype=object)[which]
        return notes

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per term of each series."""
        series, term = np.indices(self.period.shape).reshape(2, -1)
        terms = ["period", "amplitude", "amplitude_err", "phase", "phase_err", "peak_time"]
        terms += ["peak_time_err", *["peak_date"] * (self._outcome.axis.kind == "date")]
        columns: dict[str, Array] = {"term": term + 1}
        columns |= {name: getattr(self, name).ravel() for name in [*terms, "term_p_value"]}
        whole = ("mean", "power", "p_value", "q_value", "status")
        columns |= {name: getattr(self, name)[series] for name in whole}
        return self._frame(series, columns | {"note": self.note.ravel()})

    def predict(self, t: Times) -> Floats:
        """Evaluates each series' model: its mean, trend and terms, in its first band.

        Args:
            t: Times of the kind that the data had.

        Returns:
            The values, of the shape (series, *t.shape).
        """
        axis = self._outcome.axis
        # New times are counted from a point amid the data, which keeps their digits.
        scale = 86400e6 * DAYS_PER_UNIT[str(axis.unit)] if axis.kind == "date" else 1.0
        counted = TimeAxis(axis.kind, axis.origin, self._unit, axis.zone)
        time = to_host(counted.offsets(without_calendar(t, self._unit)))
        since = time.reshape(1, -1) + ((axis.origin - self._zero) / scale)[:, None]
        values = np.repeat(self.mean[:, None], time.size, axis=1)
        for degree, coefficient in enumerate(self._trend.T, start=1):
            place = (since - self._middle[:, None]) / self._reach[:, None]
            values += coefficient[:, None] * place**degree
        for wave, period in zip(self._wave.T, self.period.T, strict=True):
            angle = math.tau * (since / period[:, None] % 1) + np.angle(wave)[:, None]
            values += np.abs(wave)[:, None] * np.cos(angle)
        return values.reshape(len(self), *time.shape)

    def plot(
        self, path: FilePath | None = None, *, term: int = 0, title: str | None = None
    ) -> Figure:
        """Draws a term's amplitude and time of maximum: as maps, for a cube of two dimensions.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            term: Its number from 0.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        term = whole_number(term, "term", 0, self.period.shape[1] - 1)
        rows = self.to_frame()
        return self._draw(rows[rows["term"] == term + 1], path, title)

    def _draw(self, rows: pd.DataFrame, path: FilePath | None, title: str | None) -> Figure:
        """`rows`: one of `to_frame` for each series, in the order of the ids."""
        period, peak_time, amplitude = (
            rows[name].to_numpy(float) for name in ("period", "peak_time", "amplitude")
        )
        distinct = np.unique(period[~np.isnan(amplitude)])
        common = float(distinct[0]) if len(distinct) == 1 else None
        peak_time = peak_time / period if common is None else peak_time
        if common is not None:
            shown = f"period {natural_period(common, self._unit)}"
            title = f"{title}: {shown}" if title else shown
        cube = self._outcome.cube
        if cube is None or not cube.is_map:
            is_sure = rows["q_value"].to_numpy(float) < _SURE
            return plot_rhythms(peak_time, amplitude, is_sure, common, self._unit, path, title)
        unit = "cycles" if common is None else self._unit
        timing = Layer("time of maximum" + f" ({unit})" * bool(unit), peak_time, common or 1.0)
        days = (common or 0) * DAYS_PER_UNIT.get(str(self._unit), 0)
        if "peak_date" in rows and abs(days / DAYS_PER_UNIT["yr"] - 1) < _YEARLY:
            dates = rows["peak_date"].dt
            month = (dates.month - 1 + dates.day / dates.days_in_month).to_numpy(float)
            timing = Layer("month of maximum", month, 12.0, is_month=True)
        height = Layer("amplitude" + f" ({cube.value_unit})" * bool(cube.value_unit), amplitude)
        return plot_maps([height, timing], cube, path, title)
