"""The skeleton, the corrections and the trials behind the first step of a published forecast."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from schurcast.backend import to_host
from schurcast.forecasting.methods.skeleton.progressions import (
    AlgebraicProgression,
    exact_recurrence,
    log_determinants,
)
from schurcast.forecasting.methods.skeleton.search import SearchedSkeleton, Trials
from schurcast.forecasting.pipeline.exhibit import Exhibit
from schurcast.plotting.papers import plot_skeleton
from schurcast.types import Array, FilePath, Floats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FURTHER_ORDERS = 6  # of the determinants that are shown, beyond the one that is taken


class _Settings(Protocol):
    """What is needed here of `Skeleton`."""

    @property
    def trials(self) -> int: ...

    @property
    def fitness(self) -> Callable[[Floats, Floats], float]: ...

    def _published_rank(self, values: Floats) -> int: ...

    def _search(self, window: Array) -> SearchedSkeleton: ...


class SkeletonExhibit(Exhibit[_Settings]):
    NAMES = (
        "skeleton",
        "corrections",
        "trials",
        "trial_corrections",
        "progression",
        "determinants",
    )

    @cached_property
    def _window(self) -> Floats:
        return self.values[-2 * self.method._published_rank(self.values) - 1 :]

    @cached_property
    def _trials(self) -> Trials:
        """On the host, without the axis of the series."""
        window, count = self._window, self.method.trials
        if (recurrence := exact_recurrence(window, len(window) // 2)) is not None:
            # A window that is a progression already is not searched, and no trial is deviant.
            return Trials(
                corrections=np.zeros((count, len(window))),
                forecasts=np.full(count, recurrence @ window[len(window) - len(recurrence) :]),
                distance=np.zeros(count),
                kept=np.arange(count),
            )
        on_device = self.backend.to_device(window[None])
        found = self.method._search(on_device).trials(on_device, self.backend)
        return Trials(*(to_host(part)[0] for part in found))

    @property
    def trial_corrections(self) -> Floats:
        return self._trials.corrections.copy()

    @cached_property
    def _fitness(self) -> Floats:
        """As the search saw it, on the window over its range."""
        spread = np.ptp(self._window) or 1.0
        each = self._trials.corrections / spread
        return np.array([self.method.fitness(self._window / spread, trial) for trial in each])

    @property
    def trials(self) -> pd.DataFrame:
        trials = self._trials
        columns = {
            "forecast": trials.forecasts,
            "total_correction": np.abs(trials.corrections).sum(axis=1),
            "fitness": self._fitness,
            "distance": trials.distance,
            "deleted": ~np.isin(np.arange(len(trials.forecasts)), trials.kept),
        }
        import pandas as pd

        return pd.DataFrame(columns).rename_axis("trial")

    @property
    def corrections(self) -> Floats:
        """Of the fittest trial that is kept. A mean of skeletons would not have their low rank."""
        kept = self._trials.kept
        return self._trials.corrections[kept[self._fitness[kept].argmax()]].copy()

    @property
    def skeleton(self) -> Floats:
        return self._window - self.corrections

    @property
    def progression(self) -> AlgebraicProgression:
        is_exact = not self._trials.corrections.any()
        return AlgebraicProgression.fit(self.skeleton, None if is_exact else len(self._window) // 2)

    @property
    def determinants(self) -> Floats:
        most = min(len(self._window) // 2 + _FURTHER_ORDERS, (len(self.values) - 1) // 2)
        return np.exp(log_determinants(self.values, most))

    def plot(self, path: FilePath | None, title: str | None) -> Figure:
        return plot_skeleton(
            window=self._window,
            skeleton=self.skeleton,
            trials=self.trials,
            determinants=self.determinants,
            path=path,
            title=title,
        )
