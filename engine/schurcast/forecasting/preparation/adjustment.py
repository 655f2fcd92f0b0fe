"""What was taken out of a panel, so that new values can lose it and forecasts get it back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from schurcast.data.calendar import DAY, Calendar
from schurcast.data.saved import saved
from schurcast.data.series import Block, means_at
from schurcast.forecasting.numerics.cycles import interpolated
from schurcast.forecasting.preparation.effects import Effect, Timeline
from schurcast.forecasting.preparation.episodes import OpenEpisodes
from schurcast.forecasting.preparation.zeros import ZeroPhases
from schurcast.types import Booleans, Bounds, Floats, Integers

_DAYS_COMPARED = 7  # on each side of a clock change


@saved("Clock")
@dataclass(frozen=True)
class Clock:
    """Maps the series' steps to the places of the even grid that is forecast.

    Both are 0 at the last stamp. On the wall clock, places skip or repeat at a clock change.
    """

    calendar: Calendar
    follows_wall: bool = False

    def places(self, steps: Integers) -> Integers:
        if not self.follows_wall:
            return steps
        elapsed = self.calendar.wall_times(steps) - self.calendar.wall_times(np.zeros(1, np.int64))
        return np.rint(elapsed / self.calendar.rule.mean_step).astype(np.int64)

    def wall(self, places: Integers) -> Integers | None:
        if self.calendar.resolution is None:
            return None
        if not self.follows_wall:
            return self.calendar.wall_times(places)
        last = self.calendar.wall_times(np.zeros(1, np.int64))
        return last + np.rint(places * self.calendar.rule.mean_step).astype(np.int64)

    def in_words(self, places: Integers) -> list[str]:
        if (wall := self.wall(places)) is None:
            return [f"t = {t:.12g}" for t in self.calendar.rule.after(self.calendar.last, places)]
        step = self.calendar.step
        unit = "D" if step >= 0.9 else "m" if step >= 1 / 1441 else "ms"
        stamps = wall.astype("M8[us]").astype(f"M8[{unit}]").astype(str)
        return [text.replace("T", " ") for text in stamps.tolist()]


def follow_wall_clock(
    values: Floats, steps: Integers, calendar: Calendar, seasons: tuple[float, ...]
) -> Booleans:
    """Whether each daily shape follows the wall clock, as people do, and not the sun.

    It does, unless the days around the past clock changes speak against it.
    """
    day = DAY / calendar.rule.mean_step
    if calendar.zone in (None, "UTC") or calendar.on_wall_clock or day % 24 or day not in seasons:
        return np.zeros(len(values), dtype=bool)
    values, day = interpolated(values), int(day)
    jumps = np.diff(Clock(calendar, follows_wall=True).places(steps)) - 1
    preference = np.zeros(len(values))
    for change in (np.flatnonzero(jumps) + 1).tolist():
        if days := min(_DAYS_COMPARED, change // day, (len(steps) - change) // day):
            sides = values[:, change - days * day : change + days * day].reshape(-1, 2, days, day)
            before, after = sides.mean(axis=2).swapaxes(0, 1)
            moved = np.roll(before, -jumps[change - 1], axis=1)
            preference += np.var(after - before, axis=1) - np.var(after - moved, axis=1)
    return preference >= 0


class Placed(NamedTuple):
    """Series on their clock's grid, from the first sample that is used to the last stamp."""

    values: Floats
    timeline: Timeline


@saved("Adjustment")
@dataclass(frozen=True)
class Adjustment:
    """Of series with the same stamps."""

    clock: Clock
    samples: int  # of the series when they were fitted
    first: int  # the first of them that is used
    notes: tuple[tuple[str, ...], ...]  # for each series
    episode_notes: tuple[tuple[str, ...], ...]  # likewise; an update writes these anew
    seasons: tuple[float, ...] = ()  # as they are reported
    effects: tuple[Effect, ...] = ()  # in the order in which they are taken out
    zeros: tuple[ZeroPhases, ...] = ()
    bounds: Bounds = (None, None)
    closures: tuple[tuple[int, int], ...] = ()  # ranges of samples that count as missing
    open_episodes: OpenEpisodes | None = None

    def __len__(self) -> int:
        return len(self.notes)

    def take(self, rows: Integers) -> Adjustment:
        if len(rows) == len(self):
            return self
        return replace(
            self,
            notes=tuple(map(self.notes.__getitem__, rows.tolist())),
            episode_notes=tuple(map(self.episode_notes.__getitem__, rows.tolist())),
            effects=tuple(effect.take(rows) for effect in self.effects),
            zeros=tuple(zeros.take(rows) for zeros in self.zeros),
            open_episodes=self.open_episodes and self.open_episodes.take(rows),
        )

    def places(self, start: int, stop: int) -> Integers:
        """Of the samples in this range, which may reach beyond the series."""
        return self.clock.places(np.arange(start, stop) - (self.samples - 1))

    def placed(self, block: Block, horizon: int = 0) -> Placed:
        """The timeline goes on for `horizon` samples, with the block's `future` regressors."""
        places = self.places(self.first, block.samples + horizon)
        values, given = block.values.copy(), block.given
        for start, stop in self.closures:
            values[:, start:stop] = np.nan
        values = values[:, self.first :]
        if given is not None and block.future is not None and horizon:
            given = np.concatenate([given, block.future[:, :horizon]], axis=1)
        given = None if given is None else given[:, self.first :].swapaxes(1, 2)
        steps = np.arange(places[0], places.max() + 1)
        if self.clock.follows_wall:
            places = np.maximum(places - places[0], 0)
            values = means_at(places[: values.shape[1]], values)
            given = None if given is None else means_at(places, given)
        given = None if given is None else np.nan_to_num(interpolated(given)).swapaxes(1, 2)
        return Placed(values, Timeline(steps, self.clock.wall(steps), given))

    def restored(
        self, values: Floats, timeline: Timeline, at: Integers
    ) -> tuple[Floats, dict[str | int, Floats]]:
        """For values, (versions, series, steps), that belong to these entries of the timeline.

        Also returns what each named part of an effect has added to the first version.
        """
        added: dict[str | int, Floats] = {}
        for effect in reversed(self.effects):
            parts = {name: size[..., at] for name, size in effect.parts(timeline).items()}
            size = sum(parts.values(), np.zeros(1)) if parts else effect.at(timeline)[..., at]
            before, values = values[0], effect.applied(values, size)
            # The parts of a factor share its gain in proportion to their logarithms.
            size = np.where(abs(size) < 1e-6, 1e-6, size)
            gain = (effect.applied(before, size) - before) / size
            added |= {name: added.get(name, 0) + gain * part for name, part in parts.items()}
        for zeros in self.zeros:
            values, is_replaced = zeros.applied(values, timeline.steps[at])
            added = {name: np.where(is_replaced, 0.0, part) for name, part in added.items()}
        return values, added

    def clipped(self, values: Floats) -> Floats:
        return values if self.bounds == (None, None) else np.clip(values, *self.bounds)
