"""Series that were fitted as one panel, and their forecasts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from operator import add
from typing import NamedTuple

import numpy as np

from schurcast.backend import Backend, namespace, to_host
from schurcast.data.saved import saved
from schurcast.data.series import Block, BlockIndex, noted
from schurcast.errors import InputError
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.panel import Horizon, Panel, Past
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.forecasting.pipeline import paths
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.pipeline.intervals import Calibration, Errors, History
from schurcast.forecasting.preparation.adjustment import Adjustment
from schurcast.notes import Note
from schurcast.types import Array, Booleans, Floats, Integers, Objects

_ORIGINS_PER_CHUNK = 2048
_REFITTED_SAMPLES = 32  # that get in-sample forecasts, where each takes a fit


class Question(NamedTuple):
    """What is asked of a forecast: limits, or else simulated paths."""

    horizon: int
    levels: tuple[float, ...] = ()
    quantiles: tuple[float, ...] = ()
    paths: int = 0
    seed: int = 0

    @property
    def coverages(self) -> Floats:
        """Each level's lower and upper bound, then the quantiles, as `Errors` names them."""
        bounds = [side * level / 100 for level in self.levels for side in (-1, 1)]
        return np.array([*bounds, *(2 * quantile - 1 for quantile in self.quantiles)])

    @property
    def versions(self) -> int:
        return 1 + 2 * len(self.levels) + len(self.quantiles) + self.paths


class GroupForecast(NamedTuple):
    values: Floats  # (versions, series, steps): the mean, then the limits or the paths
    notes: Objects
    components: dict[str, Floats]  # (series, steps)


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
    given: Floats | None  # of one series, for the samples and the lag, if the predictor takes them
    adjustments: tuple[Adjustment, ...] = ()  # for runs of the series, in order
    set_aside: Floats | None = None  # what episodes had above the values
    added: int = 0  # samples, since the predictor was fitted
    calibration: Calibration = Calibration()  # noqa: RUF009
    is_replayable: bool = True  # else the method is fitted again for any other origin

    def panel(self, backend: Backend) -> Panel:
        given = None if self.given is None else self.given[: self.values.shape[1]]
        return Panel(backend.to_device(self.values), self.seasons, backend, self.uneven_time, given)

    @property
    def can_replay(self) -> bool:
        return self.is_replayable and self.uneven_time is None and self.predictor.memory is not None

    def runs(self) -> Iterator[tuple[slice, Adjustment]]:
        """Each adjustment, with the positions of its series in the group."""
        stops = accumulate(map(len, self.adjustments))
        for stop, adjustment in zip(stops, self.adjustments, strict=True):
            yield slice(stop - len(adjustment), stop), adjustment

    def take(self, positions: Integers) -> Group:
        """Some of its series, in ascending order."""
        if len(positions) == len(self.rows):
            return self
        adjustments = [
            adjustment.take(inside - run.start)
            for run, adjustment in self.runs()
            if len(inside := positions[(positions >= run.start) & (positions < run.stop)])
        ]
        return replace(
            self,
            rows=tuple(np.array(self.rows)[positions].tolist()),
            predictor=self.predictor.picked(tuple(positions.tolist()), len(self.rows)),
            values=self.values[positions],
            is_filled=self.is_filled[positions],
            adjustments=tuple(adjustments),
            set_aside=None if self.set_aside is None else self.set_aside[positions],
        )

    def weights(self) -> dict[str, Floats]:
        return {name: to_host(shares) for name, shares in self.predictor.member_weights().items()}

    def reported_seasons(self) -> Objects:
        seasons = np.fromiter((adjustment.seasons for adjustment in self.adjustments), object)
        return seasons.repeat([len(adjustment) for adjustment in self.adjustments])

    def notes(self) -> Objects:
        each = (map(add, a.notes, a.episode_notes) for a in self.adjustments)
        return np.fromiter(chain.from_iterable(each), object, len(self.rows))

    def predict(self, index: BlockIndex, question: Question, backend: Backend) -> GroupForecast:
        horizon = question.horizon
        blocks = [index.take(self.rows[run]) for run, _ in self.runs()]
        future, ahead = self._horizon(blocks, horizon, backend)
        mean, notes = self._extrapolate(future)
        rng = np.random.default_rng([question.seed, self.rows[0]]) if question.paths else None
        versions = mean[None]
        if question.versions > 1 and not self.method._is_sparse:
            errors = self._errors(backend, future.horizon)
            coverages = question.coverages[:, None, None]
            if rng is not None:
                chains = paths.fitted_chains(errors.standardised, errors.tested, future.horizon)
                coverages = paths.drawn_coverages(*chains, question.paths, rng)
            versions = np.concatenate([versions, errors.limits(mean, coverages)])

        values = np.empty((question.versions, len(self.rows), horizon))
        components: dict[str, Floats] = {}
        for (run, adjustment), block, at in zip(self.runs(), blocks, ahead, strict=True):
            part, added = versions[:, run][..., at], self._added_by_given(future, mean, at)
            if (episodes := adjustment.open_episodes) is not None and rng is None:
                part = episodes.applied(part, at + 1, question.coverages)
            elif episodes is not None and rng is not None:
                part = episodes.drawn(part, at + 1, rng)
            if adjustment.effects or adjustment.zeros:
                timeline = adjustment.placed(block, horizon).timeline
                entries = np.minimum(self.values.shape[1] + at, len(timeline.steps) - 1)
                part, added = adjustment.restored(part, timeline, entries)
            if question.versions > 1 and self.method._is_sparse:
                part = _with_sparse_limits(
                    block.values[:, adjustment.first :], part[0], question, rng
                )
            values[:, run] = adjustment.clipped(part)
            names = _regressor_names(block)
            for key, size in (dict.fromkeys(range(len(names)), 0.0) | added).items():
                name = key if isinstance(key, str) else names[key]
                components.setdefault(name, np.zeros(values.shape[1:]))[run] += size
        return GroupForecast(values, notes, components)

    def _horizon(
        self, blocks: Sequence[Block], horizon: int, backend: Backend
    ) -> tuple[Horizon, list[Integers]]:
        """What the predictor is asked, and for each adjustment the entry that answers each step."""
        given = None
        if self.given is not None and blocks[0].future is not None:
            given = np.concatenate([self.given[self.values.shape[1] :], blocks[0].future[0]])
        if self.uneven_time is not None:
            known = blocks[0].future_time
            steps = self.lag + (np.arange(1.0, horizon + 1) if known is None else known)
            return Horizon(steps, backend, given), [np.arange(horizon)]
        ahead = []
        for block, adjustment in zip(blocks, self.adjustments, strict=True):
            # The wall clock may skip or repeat a step.
            places = adjustment.places(block.samples - 1, block.samples + horizon)
            ahead.append(np.maximum(places[1:] - places[0] + int(self.lag) - 1, 0))
        reach = 1 + max(int(at.max()) for at in ahead)
        return Horizon.next(reach, backend)._replace(given=given), ahead

    def _added_by_given(
        self, future: Horizon, mean: Floats, at: Integers
    ) -> dict[str | int, Floats]:
        """By the regressors that the predictor takes itself, against their medians."""
        added: dict[str | int, Floats] = {}
        if future.given is not None and self.given is not None:
            for column, usual in enumerate(np.median(self.given, axis=0)):
                without = np.where(np.arange(self.given.shape[1]) == column, usual, future.given)
                added[column] = (
                    mean - to_host(self.predictor.predict(future._replace(given=without)))
                )[:, at]
        return added

    def _extrapolate(self, future: Horizon) -> tuple[Floats, Objects]:
        """The forecasts of the prepared values, and each series' notes."""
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
        notes, first = self.notes(), self._first_guarded(guards, mean.shape)
        for step in np.unique(first[first > 0]).tolist():
            note = (
                f"From step {max(1, step - int(self.lag))} the forecast would run far outside "
                "the range of the past, and is held back."
            )
            notes = noted(notes, first == step, note)
        if self.method._is_published:
            note = (
                "The forecast runs far outside the range of the past, and a published form does "
                "not hold it back. Compare it with Auto's."
            )
            notes = noted(notes, self._runs_away(mean), note)
        return mean, notes

    def _runs_away(self, mean: Floats) -> Booleans:
        """Which forecasts leave the past's range by more than its width, as a guard measures."""
        low, high = self.values.min(axis=1), self.values.max(axis=1)
        beyond = np.maximum(mean.max(axis=1) - high, low - mean.min(axis=1))
        return (beyond > high - low) & (high > low)

    def _first_guarded(self, guards: list[Array], shape: tuple[int, ...]) -> Integers:
        """For each series, the first step at which a third of the weight is held back, or 0."""
        guards = [guard for guard in guards if guard.shape == shape]
        if not guards:
            return np.zeros(shape[0], np.int64)
        acted = to_host(namespace(guards[0]).stack(guards))
        weights = [shares for name, shares in self.weights().items() if name != "naive"]
        shares = np.array(weights)[:, :, None] if len(weights) == len(acted) else 1 / len(acted)
        is_held = (shares * acted).sum(axis=0) > 1 / 3
        return np.where(is_held.any(axis=1), is_held.argmax(axis=1) + 1, 0)

    def _errors(self, backend: Backend, steps: int) -> Errors:
        excess = 0.0 if self.set_aside is None else self.set_aside
        history = History(
            panel=self.panel(backend),
            observed=np.where(self.is_filled, np.nan, self.values + excess),
            fitted=self.values.shape[1] - self.added,
            jumps=list(self._jumps()),
        )
        predictor = self.predictor if self.can_replay else None
        return Errors(self.method, predictor, history, steps, self.calibration)

    def _jumps(self) -> Iterator[tuple[Integers, Integers, Floats]]:
        for run, adjustment in self.runs():
            for effect in adjustment.effects:
                if (jumps := effect.jumps()) is None:
                    continue
                start = int(adjustment.places(adjustment.first, adjustment.first + 1)[0])
                for steps, sizes in zip(jumps[0].T, jumps[1].T, strict=True):
                    samples = np.zeros((len(self.rows), 1), np.int64)
                    samples[run, 0] = np.where(sizes, steps - start, 0)
                    left = np.take_along_axis(self.values, samples, 1)
                    left[run] = effect.applied(left[run], sizes[:, None])
                    yield np.arange(run.start, run.stop), samples, left

    def in_sample(self, index: BlockIndex, backend: Backend) -> Iterator[Floats]:
        """For each series, each sample's forecast from the sample before, or NaN."""
        panel, samples = self.panel(backend), self.values.shape[1]
        prepared = np.full(self.values.shape, np.nan)
        if self.can_replay:
            first = max(1, min(math.ceil(min(self.seasons, default=1)), samples))
            for start in range(first, samples, _ORIGINS_PER_CHUNK):
                origins = np.arange(start, min(start + _ORIGINS_PER_CHUNK, samples))
                past = Past(panel.values, samples - self.added, origins, Horizon.next(1, backend))
                prepared[:, origins] = to_host(self.predictor.replay(past))[:, :, 0]
        else:
            fewest = self.method._min_samples(self.seasons)[0]
            for origin in range(max(fewest, samples - _REFITTED_SAMPLES), samples):
                earlier, future, _ = panel.split(origin, 1)
                with suppress(InputError):
                    prepared[:, origin] = to_host(self.method._fit(earlier).predict(future))[:, 0]
        for run, adjustment in self.runs():
            block = index.take(self.rows[run])
            fitted = np.full(block.values.shape, np.nan)
            known = np.flatnonzero(~np.isnan(block.values[0]))
            if self.uneven_time is not None:
                fitted[:, known] = prepared
            else:
                places = adjustment.places(adjustment.first, known[-1] + 1)
                at = np.clip(places - places[0], 0, samples - 1)
                timeline = adjustment.placed(block).timeline
                restored, _ = adjustment.restored(prepared[None, run][..., at], timeline, at)
                fitted[:, adjustment.first : known[-1] + 1] = restored[0]
            yield from adjustment.clipped(fitted)


def _with_sparse_limits(
    past: Floats, mean: Floats, question: Question, rng: np.random.Generator | None
) -> Floats:
    if rng is None:
        limits = paths.sparse_limits(past, mean, question.coverages[:, None, None])
        lower, upper = (limits[side : 2 * len(question.levels) : 2] for side in (0, 1))
        np.minimum(lower, mean, out=lower)
        np.maximum(upper, mean, out=upper)
    else:
        coverages = paths.drawn_coverages(
            constants.SPARSE_CORRELATION, 0 * mean, question.paths, rng
        )
        limits = paths.sparse_limits(past, mean, coverages, is_capped=False)
    return np.concatenate([mean[None], limits])


def _regressor_names(block: Block) -> Sequence[str]:
    count = 0 if block.given is None else block.given.shape[2]
    return block.given_names or [f"column {k}" for k in range(count)]


def lacks_future(block: Block, horizon: int) -> Booleans:
    """Which series have regressors, but not their values for every step ahead."""
    if block.given is None:
        return np.zeros(len(block), dtype=bool)
    if block.future is None or block.future.shape[1:] != (horizon, block.given.shape[2]):
        return np.ones(len(block), dtype=bool)
    return np.isnan(block.future).sum(axis=(1, 2)) > 0


def future_message(block: Block, horizon: int) -> Note:
    return Note(
        "The fit was given {count} regressor(s); pass their values for all {horizon} steps as "
        "{--future=}, with none missing. If its rows have times, "
        "those must run on from {first}.",
        count=len(set(_regressor_names(block))),
        horizon=horizon,
        first=str(block.calendar.stamps([1])[0]).removesuffix(" 00:00:00"),
    )
