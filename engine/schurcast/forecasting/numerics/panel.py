"""What a method is fitted to, and what it is asked for."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from schurcast.backend import Backend
from schurcast.types import Array, Floats, Integers


@dataclass(frozen=True)
class Panel:
    """Series of one length, without missing values, on a back end.

    Time is counted in steps, and is 0 at the last sample.
    """

    values: Array  # (series, samples)
    seasons: tuple[float, ...]  # ascending, in steps
    backend: Backend
    uneven_time: Floats | None = None  # (samples,)
    given: Floats | None = None  # (samples, regressors)

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def time(self) -> Floats:
        return np.arange(1.0 - self.length, 1) if self.uneven_time is None else self.uneven_time

    def with_values(self, values: Array) -> "Panel":
        return replace(self, values=values)

    def recent(self, samples: float) -> "Panel":
        return self._cut(slice(max(0, self.length - int(samples)), None))

    def split(self, origin: int, horizon: int) -> tuple["Panel", "Horizon", Array]:
        """The first `origin` samples, and the question and answer for those that follow."""
        later = slice(origin, origin + horizon)
        steps = self.time[later] - self.time[origin - 1]
        future = Horizon(steps, self.backend, None if self.given is None else self.given[later])
        return self._cut(slice(0, origin)), future, self.values[:, later]

    def _cut(self, part: slice) -> "Panel":
        time = None if self.uneven_time is None else self.uneven_time[part]
        return replace(
            self,
            values=self.values[:, part],
            uneven_time=None if time is None else time - time[-1],
            given=None if self.given is None else self.given[part],
        )


class Horizon(NamedTuple):
    """The steps 1, 2, ... after the last sample; any positive times if the past was uneven."""

    steps: Floats
    backend: Backend
    given: Floats | None = None  # (steps, regressors)
    guarded: list[Array] | None = None  # each guard adds where it acted: (series, steps)

    @property
    def horizon(self) -> int:
        return len(self.steps)

    @classmethod
    def next(cls, horizon: int, backend: Backend) -> "Horizon":
        return cls(np.arange(1.0, horizon + 1), backend)


class Past(NamedTuple):
    """A series on which a fitted predictor is run again, from other origins than its own."""

    values: Array  # (series, samples)
    fitted: int  # the samples up to the end of the fit
    origins: Integers  # ascending: the samples that each forecast may see
    future: Horizon  # whole steps from 1

    @property
    def time(self) -> Floats:
        """Of each sample, in steps after the end of the fit."""
        return np.arange(1.0, self.values.shape[1] + 1) - self.fitted

    def with_values(self, values: Array) -> "Past":
        return self._replace(values=values)

    def within(self, memory: int) -> "Past":
        """Only as many samples before each origin as a predictor remembers."""
        first = max(0, int(self.origins[0]) - memory)
        values = self.values[:, first : int(self.origins[-1])]
        return Past(values, self.fitted - first, self.origins - first, self.future)

    def tails(self, length: int) -> Array:
        """(series, origins, length), with the first sample standing in for earlier ones."""
        index = np.maximum(self.origins[:, None] + np.arange(-length, 0), 0)
        return self.values[:, self.future.backend.to_device(index)]
