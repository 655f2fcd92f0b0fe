"""Series that were fitted as one batch, and their forecasts."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.backend import Backend, namespace, to_host
from schurcast.data.saved import saved
from schurcast.data.series import Series
from schurcast.errors import InputError
from schurcast.forecasting.numerics.panel import Horizon, Panel, Past
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.pipeline.intervals import History, bands, sparse_bands
from schurcast.forecasting.preparation.adjustment import Adjustment
from schurcast.forecasting.preparation.levels import LevelStep
from schurcast.types import Array, Booleans, Floats

_ORIGINS_PER_CHUNK = 2048
_REFITTED_SAMPLES = 32  # that get in-sample forecasts, where each takes a fit


class GroupForecast(NamedTuple):
    values: Floats  # (1 + 2 levels, series, steps): the mean, then each lower and upper bound
    notes: list[tuple[str, ...]]


@saved("Group")
@dataclass(frozen=True)
class Group:
    rows: tuple[int, ...]
    method: MethodHooks
    predictor: Predictor
    seasons: tuple[float, ...]
    values: Floats  # (series, samples), from the first value to the last, as they were prepared
    is_filled: Booleans  # the same shape
    lag: float  # the steps from the last value to the last stamp
    uneven_time: Floats | None
    given: Floats | None  # for the samples, and then for the lag; unless an adjustment holds them
    adjustments: tuple[Adjustment, ...] = ()  # one per series; none in files of version 1
    set_aside: Floats | None = None  # what outliers had above the values
    added: int = 0  # samples, since the predictor was fitted

    def panel(self, backend: Backend) -> Panel:
        given = None if self.given is None else self.given[: self.values.shape[1]]
        return Panel(backend.to_device(self.values), self.seasons, backend, self.uneven_time, given)

    @property
    def observed(self) -> Floats:
        excess = 0.0 if self.set_aside is None else self.set_aside
        return np.where(self.is_filled, np.nan, self.values + excess)

    @property
    def can_replay(self) -> bool:
        is_even = self.uneven_time is None
        return bool(self.adjustments) and is_even and self.predictor.memory is not None

    @property
    def is_sparse(self) -> bool:
        return "sparse" in self.weights()

    def weights(self) -> dict[str, Floats]:
        """Of Auto's members, for each series."""
        facts = getattr(self.predictor, "facts", {})
        return {name: to_host(shares) for name, shares in facts.get("weights", {}).items()}

    def reported_seasons(self) -> list[tuple[float, ...]]:
        return [own.seasons for own in self.adjustments] or [self.seasons] * len(self.rows)

    def notes(self) -> list[tuple[str, ...]]:
        return [own.notes + own.outlier_notes for own in self.adjustments] or [()] * len(self.rows)

    def predict(
        self, members: Sequence[Series], horizon: int, levels: Sequence[float], backend: Backend
    ) -> GroupForecast:
        futures = [_future_regressors(series, horizon) for series in members]
        given = None
        if self.given is not None:
            given = np.concatenate([self.given[self.values.shape[1] :], futures[0]])
        if self.uneven_time is not None or not self.adjustments:
            steps = np.arange(1.0, self.lag + horizon + 1)
            if self.uneven_time is not None:
                known = members[0].future_time
                steps = self.lag + (np.arange(1.0, horizon + 1) if known is None else known)
            values, notes = self._extrapolate(Horizon(steps, backend, given), levels)
            for row, adjustment in enumerate(self.adjustments):
                values[:, row] = adjustment.clipped(values[:, row])
            return GroupForecast(values[..., -horizon:], notes)

        # Each step's row on the grid after the last value. The wall clock may skip or repeat one.
        ahead = []
        for series, adjustment in zip(members, self.adjustments, strict=True):
            places = adjustment.places(len(series.values) - 1, len(series.values) + horizon)
            ahead.append(np.maximum(places[1:] - places[0] + int(self.lag) - 1, 0))
        reach = 1 + max(int(rows.max()) for rows in ahead)
        is_sparse = self.is_sparse
        adjusted, notes = self._extrapolate(
            Horizon.next(reach, backend), () if is_sparse else levels
        )
        values = np.empty((1 + 2 * len(levels), len(members), horizon))
        for row, (adjustment, rows) in enumerate(zip(self.adjustments, ahead, strict=True)):
            own = adjusted[:, row, rows]
            if adjustment.effects or adjustment.zeros:
                timeline = adjustment.placed(members[row], futures[row], horizon).timeline
                rows = np.minimum(self.values.shape[1] + rows, len(timeline.steps) - 1)
                own = adjustment.restored(own, timeline, rows)
            if is_sparse and levels:
                past = members[row].values[adjustment.first :]
                own = np.concatenate([own, sparse_bands(past, own[0], levels)])
            values[:, row] = adjustment.clipped(own)
        return GroupForecast(values, notes)

    def _extrapolate(self, future: Horizon, levels: Sequence[float]) -> GroupForecast:
        """Of the prepared values."""
        guards: list[Array] = []
        future, samples = future._replace(guarded=guards), self.values.shape[1]
        if self.added:
            values = future.backend.to_device(self.values)
            past = Past(values, samples - self.added, np.array([samples]), future)
            mean = to_host(self.predictor.replay(past))[:, 0]
        else:
            mean = to_host(self.predictor.predict(future))
        if not np.isfinite(mean).all():
            raise InputError(
                f"The forecast of {self.method.name} overflows; shorten the horizon, or use Auto."
            )
        limits: list[Floats] = []
        if levels:
            history = History(
                self.panel(future.backend), self.observed, samples - self.added, self._level_steps()
            )
            predictor = self.predictor if self.can_replay else None
            limits = bands(self.method, predictor, history, mean, levels)
        notes = self.notes()
        for row, step in enumerate(self._first_guarded(guards, mean.shape)):
            if step:
                notes[row] += (
                    f"From step {max(1, step - int(self.lag))} the forecast would run far outside "
                    "the range of the past, and is held back.",
                )
        return GroupForecast(np.stack([mean, *limits]), notes)

    def _level_steps(self) -> list[tuple[int, int, LevelStep]]:
        return [
            (row, effect.step - int(own.places(own.first, own.first + 1)[0]), effect)
            for row, own in enumerate(self.adjustments)
            for effect in own.effects
            if isinstance(effect, LevelStep)
        ]

    def _first_guarded(self, guards: list[Array], shape: tuple[int, ...]) -> list[int]:
        """For each series, the first step at which a third of the weight is held back, or 0."""
        guards = [guard for guard in guards if guard.shape == shape]
        if not guards:
            return []
        acted = to_host(namespace(guards[0]).stack(guards))
        weights = [shares for name, shares in self.weights().items() if name != "naive"]
        shares = np.array(weights)[:, :, None] if len(weights) == len(acted) else 1 / len(acted)
        is_held = (shares * acted).sum(axis=0) > 1 / 3
        return np.where(is_held.any(axis=1), is_held.argmax(axis=1) + 1, 0).tolist()

    def in_sample(self, members: Sequence[Series], backend: Backend) -> list[Floats]:
        """For each series and sample, the forecast from the sample before, or NaN."""
        panel, samples = self.panel(backend), self.values.shape[1]
        adjusted = np.full(self.values.shape, np.nan)
        if self.can_replay:
            first = max(1, min(math.ceil(min(self.seasons, default=1)), samples))
            for start in range(first, samples, _ORIGINS_PER_CHUNK):
                origins = np.arange(start, min(start + _ORIGINS_PER_CHUNK, samples))
                past = Past(panel.values, samples - self.added, origins, Horizon.next(1, backend))
                adjusted[:, origins] = to_host(self.predictor.replay(past))[:, :, 0]
        else:
            fewest = self.method._min_samples(self.seasons)[0]
            for origin in range(max(fewest, samples - _REFITTED_SAMPLES), samples):
                earlier, future, _ = panel.split(origin, 1)
                with suppress(InputError):
                    adjusted[:, origin] = to_host(self.method._fit(earlier).predict(future))[:, 0]
        return [self._at_samples(row, series, adjusted[row]) for row, series in enumerate(members)]

    def _at_samples(self, row: int, series: Series, adjusted: Floats) -> Floats:
        fitted, known = (
            np.full(len(series.values), np.nan),
            np.flatnonzero(~np.isnan(series.values)),
        )
        if self.uneven_time is not None:
            fitted[known] = adjusted
        elif not self.adjustments:
            fitted[known[0] : known[-1] + 1] = adjusted
        else:
            adjustment = self.adjustments[row]
            places = adjustment.places(adjustment.first, known[-1] + 1)
            rows = np.clip(places - places[0], 0, len(adjusted) - 1)
            restored = adjustment.restored(adjusted[rows], adjustment.placed(series).timeline, rows)
            fitted[adjustment.first : known[-1] + 1] = restored
        return self.adjustments[row].clipped(fitted) if self.adjustments else fitted


def _future_regressors(series: Series, horizon: int) -> Floats | None:
    if series.given is None:
        if series.future is not None:
            raise InputError("future= holds regressors, but the fit had none; pass given= too.")
        return None
    future, wanted = series.future, (horizon, series.given.shape[1])
    if future is None or future[:horizon].shape != wanted or np.isnan(future[:horizon]).any():
        count = len(set(series.given_names)) if series.given_names else wanted[1]
        raise InputError(
            f"The fit was given {count} regressor(s); pass their values for all {horizon} "
            "steps as future=."
        )
    return future[:horizon]
