"""What was taken out of one series, so that new values can lose it and forecasts get it back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.data.saved import saved
from schurcast.data.series import Series, means_at
from schurcast.forecasting.preparation.clock import Clock
from schurcast.forecasting.preparation.effects import Effect, Timeline
from schurcast.forecasting.preparation.gaps import interpolated
from schurcast.forecasting.preparation.zeros import ZeroPhases
from schurcast.types import Floats, Integers


class Placed(NamedTuple):
    """A series on its clock's grid, from the first sample that is used to the last stamp."""

    values: Floats
    timeline: Timeline


@saved("Adjustment")
@dataclass(frozen=True)
class Adjustment:
    clock: Clock
    samples: int  # of the series when it was fitted
    first: int  # the first of them that is used
    seasons: tuple[float, ...] = ()  # as they are reported
    effects: tuple[Effect, ...] = ()  # in the order in which they are taken out
    zeros: tuple[ZeroPhases, ...] = ()
    bounds: tuple[float | None, float | None] = (None, None)
    closures: tuple[tuple[int, int], ...] = ()  # ranges of samples that count as missing
    notes: tuple[str, ...] = ()
    outlier_notes: tuple[str, ...] = ()

    def places(self, start: int, stop: int) -> Integers:
        """Of the samples in this range, which may reach beyond the series."""
        return self.clock.places(np.arange(start, stop) - (self.samples - 1))

    def placed(self, series: Series, future: Floats | None = None, horizon: int = 0) -> Placed:
        """The timeline goes on for `horizon` samples, with the regressors in `future`."""
        places = self.places(self.first, len(series.values) + horizon)
        values, given = series.values.copy(), series.given
        for start, stop in self.closures:
            values[start:stop] = np.nan
        values = values[self.first :]
        if given is not None:
            given = np.concatenate([given] if future is None else [given, future])[self.first :]
        steps = np.arange(places[0], places.max() + 1)
        if self.clock.follows_wall:
            places = np.maximum(places - places[0], 0)
            values = means_at(places[: len(values)], values)
            given = None if given is None else np.transpose([means_at(places, c) for c in given.T])
        given = None if given is None else np.transpose([interpolated(c) for c in given.T])
        return Placed(values, Timeline(steps, self.clock.wall(steps), given))

    def removed(self, placed: Placed) -> Floats:
        values = placed.values
        for effect in self.effects:
            values = effect.removed(values, placed.timeline)
        return values

    def restored(self, values: Floats, timeline: Timeline, rows: Integers) -> Floats:
        """For values, (..., rows), that belong to these rows of the timeline."""
        for effect in reversed(self.effects):
            values = effect.applied(values, effect.at(timeline)[rows])
        for zeros in self.zeros:
            values = np.where(zeros.at(timeline.steps[rows]), 0.0, values)
        return values

    def clipped(self, values: Floats) -> Floats:
        return values if self.bounds == (None, None) else np.clip(values, *self.bounds)
