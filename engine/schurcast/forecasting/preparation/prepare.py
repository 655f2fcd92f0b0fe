"""Takes out of a block of series, step by step, what a method that only extrapolates gets wrong.

Where series need different treatment, such as another start or other seasons, the block is split.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from schurcast.data.series import Block, alike_rows, noted, repeated
from schurcast.errors import InputError
from schurcast.forecasting.inputs.options import SeriesOptions
from schurcast.forecasting.numerics.cycles import filled
from schurcast.forecasting.numerics.seasons import find_seasons, tidy
from schurcast.forecasting.preparation import episodes, events, recurring, waves, zeros
from schurcast.forecasting.preparation.adjustment import Adjustment, Clock, follow_wall_clock
from schurcast.forecasting.preparation.effects import Effect, Separate, Timeline
from schurcast.forecasting.preparation.regressors import fit_regressors
from schurcast.notes import Note
from schurcast.types import Array, Booleans, Floats, Integers

Scope: TypeAlias = Literal["gaps", "regressors", "all"]
"""How much is done for a method. Gaps are always filled, and given holidays always taken out."""

# How far back each search reads, which bounds its cost.
_EPISODE_SAMPLES = 8192
_EPISODE_CYCLES = 26
_EFFECT_SAMPLES = 60_000
_EVENT_YEARS = 12
_CYCLE_YEARS = 8
_WEEKS_PER_YEAR = 52.2
_MOST_LISTED = 4


class Prepared(NamedTuple):
    rows: Integers
    adjustment: Adjustment
    values: Floats  # from the first value that is used to the last, without gaps or episodes
    observed: Floats  # the same with its episodes, and with NaN in its gaps
    lag: int  # the steps from the last value to the last stamp
    seasons: tuple[float, ...]  # that are left in the values
    is_sparse: bool


def spans(block: Block, seeks_launch: bool) -> Iterator[tuple[Integers, int, int]]:
    """The series that share their first value in use and their last one, and that range."""
    known = ~np.isnan(block.values)
    first = known.argmax(axis=1)
    if seeks_launch and (is_zero := block.values[np.arange(len(block)), first] == 0).any():
        first[is_zero] = np.maximum(first[is_zero], zeros.launches(block.values[is_zero]))
    stop = block.samples - known[:, ::-1].argmax(axis=1)
    for alike in alike_rows(np.column_stack([first, stop])):
        yield alike, int(first[alike[0]]), int(stop[alike[0]])


def as_seasons(row: Floats) -> tuple[float, ...]:
    return tuple(tidy(season) for season in row.tolist() if season)


def prepare(block: Block, scope: Scope, options: SeriesOptions) -> Iterator[Prepared]:
    """Of evenly spaced series whose seasons are settled."""
    for alike, first, _ in spans(block, seeks_launch=scope == "all"):
        part = block.take(alike)
        nothing = ((),) * len(part)
        seasons = part.seasons or ()
        adjustment = Adjustment(
            Clock(part.calendar),
            part.samples,
            first,
            nothing,
            nothing,
            seasons,
            bounds=options.bounds,
        )
        works = [_Preparation(part, adjustment, seasons, options, is_thorough=scope == "all")]
        works[0].note_start()
        works = _through(
            works,
            _Preparation.by_sign,
            _Preparation.by_lines,
            _Preparation.by_clock,
            _Preparation.by_zeros,
        )
        for work in works:
            if work.is_thorough:
                work.take_out_line()
            if scope != "gaps" and block.given is not None:
                work.take_out_regressors()
        for work in _through(works, _Preparation.by_sharp_season):
            work.take_out_events()
            for last in _through([work], _Preparation.by_year):
                if last.is_thorough and not last.has_sharp_season:
                    last.take_out_other_years()
                yield last.finished()


def _through(
    works: list[_Preparation], *steps: Callable[[_Preparation], Iterator[_Preparation]]
) -> list[_Preparation]:
    for step in steps:
        works = [new for work in works for new in (step(work) if work.is_thorough else [work])]
    return works


def prepare_again(
    block: Block, adjustment: Adjustment, seasons: tuple[float, ...], is_thorough: bool
) -> tuple[Prepared, Booleans]:
    """For series that have grown, with the effects as fitted; and which have stepped since."""
    work = _Preparation(block, adjustment, seasons, SeriesOptions(), is_thorough)
    work.notes = np.fromiter(adjustment.notes, object, len(block))
    prepared = work.finished(takes_steps=False)
    if work.steps is None:
        return prepared, np.zeros(len(block), dtype=bool)
    # A step may have begun shortly before the end of the fit, which could not yet tell.
    age = 0 if adjustment.open_episodes is None else adjustment.open_episodes.age
    is_new = (work.steps.step > -np.maximum(age, max(seasons, default=1))) & (work.steps.size != 0)
    return prepared, is_new.any(axis=1)


class _Preparation:
    """`values` and `timeline` run from the first sample in use to the last value."""

    def __init__(
        self,
        block: Block,
        adjustment: Adjustment,
        seasons: tuple[float, ...],
        options: SeriesOptions,
        is_thorough: bool,
    ) -> None:
        self.block = block
        self.adjustment = adjustment
        self.seasons = seasons
        self.options = options
        self.is_thorough = is_thorough
        self.is_sparse = False
        self.has_sharp_season = False
        self.notes = block.notes
        self.steps: episodes.LevelSteps | None = None
        self._place()

    def _place(self) -> None:
        values, timeline = self.adjustment.placed(self.block)
        self.lag = int(np.isnan(values[0, ::-1]).argmin())
        self.timeline = timeline.part(slice(values.shape[1] - self.lag))
        self.values = values[:, : len(self.timeline.steps)]
        for effect in self.adjustment.effects:
            self.values = effect.removed(self.values, self.timeline)

    def _split(self, keys: Array) -> Iterator[tuple[_Preparation, Array]]:
        """A preparation for each distinct key, with that key."""
        for rows in alike_rows(keys):
            part = copy.copy(self)
            if len(rows) < len(keys):
                part.block = self.block.take(rows)
                part.adjustment = self.adjustment.take(rows)
                part.notes = self.notes[rows]
                part.values = self.values[rows]
                if self.timeline.given is not None:
                    part.timeline = self.timeline._replace(given=self.timeline.given[rows])
            yield part, keys[rows[0]]

    def _recent(self, samples: float) -> tuple[Floats, Timeline]:
        recent = slice(-int(samples), None)
        return self.values[:, recent], self.timeline.part(recent)

    def _note(self, note: str, which: Booleans | Integers | slice = slice(None)) -> None:
        self.notes = noted(self.notes, which, note)

    def _take_out(self, effect: Effect) -> None:
        self.values = effect.removed(self.values, self.timeline)
        self.adjustment = replace(self.adjustment, effects=(*self.adjustment.effects, effect))

    def note_start(self) -> None:
        if (is_launched := (self.block.values[:, : self.adjustment.first] == 0).any(axis=1)).any():
            (when,) = self.adjustment.clock.in_words(self.timeline.steps[:1])
            self._note(f"Launched at {when}; earlier zeros are set aside.", is_launched)
        if self.lag:
            self._note(
                f"The last {self.lag:,} step(s) have no value; the forecast starts after them."
            )
        gaps = np.count_nonzero(np.isnan(self.values), axis=1)
        for count in np.unique(gaps[gaps > 0]).tolist():
            note = f"Of {self.values.shape[1]:,} steps, {count:,} had no value and were filled."
            self._note(note, gaps == count)

    def by_sign(self) -> Iterator[_Preparation]:
        """What was never negative stays so, and a constant needs nothing more."""
        least = np.fmin.reduce(self.values, axis=1)
        varies = least < np.fmax.reduce(self.values, axis=1)
        low, high = self.adjustment.bounds
        for part, (has_floor, is_varied) in self._split(np.column_stack([least >= 0, varies])):
            if has_floor and low is None and (high is None or high > 0):
                part.adjustment = replace(part.adjustment, bounds=(0.0, high))
            part.is_thorough = bool(is_varied)
            yield part

    def by_lines(self) -> Iterator[_Preparation]:
        """A series of steady lines, such as a tide, goes on alone."""
        calendar = self.block.calendar
        year = 365.25 / calendar.step if calendar.natural_seasons and calendar.step < 8 else np.inf
        found = waves.fit_lines(self.values, self.timeline.steps, self.seasons, year)
        keys = np.full(len(self.block), -1)
        keys[list(found)] = list(found)
        for part, row in self._split(keys):
            if (lines := found.get(int(row))) is not None:
                part._take_out(lines)
                part._note(f"{len(lines.frequency)} steady line(s) are continued as they are.")
                part.seasons = tuple(season for season in self.seasons if season % 1 == 0)
                if self.options.seasons is None:
                    part.seasons = as_seasons(
                        find_seasons(part.values, calendar.natural_seasons)[0]
                    )
                    if calendar.natural_seasons:  # the lines may have passed for one of these
                        part.adjustment = replace(part.adjustment, seasons=part.seasons)
            yield part

    def by_clock(self) -> Iterator[_Preparation]:
        calendar, wall = self.block.calendar, self.timeline.wall
        if calendar.zone is None or wall is None or self.adjustment.effects:
            yield self
            return
        choices = follow_wall_clock(self.values, self.timeline.steps, calendar, self.seasons)
        for part, follows_wall in self._split(choices):
            if follows_wall:
                part.adjustment = replace(part.adjustment, clock=Clock(calendar, follows_wall=True))
                part._place()
            elif np.ptp(np.diff(wall)) and 1 / calendar.step in self.seasons:
                part._note("The daily shape follows absolute time, and not the wall clock.")
            yield part

    def by_zeros(self) -> Iterator[_Preparation]:
        values, timeline = self._recent(_EFFECT_SAMPLES)
        if not (values == 0).any():
            yield self
            return
        phases = zeros.zero_phases(values, timeline.steps, self.seasons)
        self.adjustment = replace(self.adjustment, zeros=tuple(phases))
        is_closed = np.zeros(values.shape, dtype=bool)
        is_noted = np.zeros(len(values), dtype=bool)
        for closed in reversed(phases):
            is_closed |= closed.at(timeline.steps)
            counts = np.count_nonzero(closed.until > -np.inf, axis=1) * ~is_noted
            for count in np.unique(counts[counts > 0]).tolist():
                note = (
                    f"{count} of every {closed.until.shape[1]} steps have been zero, and stay zero."
                )
                self._note(note, counts == count)
            is_noted |= counts > 0
        for part, is_sparse in self._split(zeros.are_sparse(values, is_closed)):
            if is_sparse:
                part.is_sparse, part.is_thorough = True, False
                part._note("The series is often zero, so its mean rate is forecast.")
            yield part

    def take_out_line(self) -> None:
        if line := recurring.fit_line(filled(self.values, self.seasons), self.seasons):
            self._take_out(line)
            self._note("A steady line is continued.", line.slope[:, 0] != 0)

    def take_out_regressors(self) -> None:
        assert self.block.given is not None
        names = self.block.given_names or [f"column {k}" for k in range(self.block.given.shape[2])]
        numbers = np.array([names.index(name) for name in names])
        recent = self._recent(_EFFECT_SAMPLES)
        effect, is_used = fit_regressors(*recent, self.seasons, numbers, self.is_sparse)
        if is_used.any():
            self._take_out(effect)
        for rows in alike_rows(is_used):
            used = list(dict.fromkeys(np.array(names)[is_used[rows[0]]].tolist()))
            if used:
                self._note(f"These regressors have an effect: {_listed(used)}.", rows)
            if dropped := [name for name in dict.fromkeys(names) if name not in used]:
                self._note(f"Dropped for want of an effect in the past: {_listed(dropped)}.", rows)

    def _week(self) -> int | None:
        """In steps, if the stamps are dates and a week holds a whole number of them."""
        week = 7 / self.block.calendar.step
        is_whole = abs(week - round(week)) < 1e-6 and self.timeline.wall is not None
        return round(week) if is_whole else None

    def take_out_events(self) -> None:
        holidays, week = self.options.holidays, self._week() or 0
        if holidays and self.timeline.wall is None:
            raise InputError(Note("{--holidays=} needs a series with dates; give it its times."))
        is_long = self.values.shape[1] >= events.WEEKS_TO_LEARN * week
        learns = self.is_thorough and is_long and not self.has_sharp_season
        if week <= 2 or not (holidays or learns):
            if holidays:
                self._note("The holidays are ignored: they need steps that divide a day.")
            return
        if self.values.shape[1] < events.MIN_WEEKS * week:
            self._note(f"The holidays are ignored: they need {events.MIN_WEEKS} weeks of values.")
            return
        reach = min(_EVENT_YEARS * _WEEKS_PER_YEAR * week, max(_EFFECT_SAMPLES, 110 * week))
        found = events.fit_events(*self._recent(reach), week, holidays, learns)
        if self.is_sparse:  # zeros stay zeros
            found = [effect and replace(effect, lift=0.0) for effect in found]
        if any(found):
            self._take_out(Separate(tuple(found)))
        has_holidays = np.zeros(len(found), dtype=bool)
        for row, effect in enumerate(found):
            if effect is not None:
                names = list(dict.fromkeys(event.name for event in effect.events))
                self.notes[row] += (f"These days have effects of their own: {_listed(names)}.",)
                has_holidays[row] = events.HOLIDAYS in names
        if holidays:
            self._note(
                "The holidays are ignored: the past shows no effect of theirs.", ~has_holidays
            )

    def by_year(self) -> Iterator[_Preparation]:
        """A year of days or shorter steps is a smooth effect, and no season for the members."""
        week = self._week() or (7 if {7, 365.25} <= set(self.seasons) else 0)
        if week <= 2:
            yield self
            return
        year = week * 365.25 / 7
        others = tuple(season for season in self.seasons if abs(season / year - 1) > 0.01)
        is_wanted = self.options.seasons is None or others != self.seasons
        self.seasons = others
        has_cycle = np.zeros(len(self.block), dtype=bool)
        if (
            is_wanted
            and not self.has_sharp_season
            and self.values.shape[1] >= waves.MIN_YEARS * year
        ):
            values, timeline = self._recent(_CYCLE_YEARS * year)
            found = waves.fit_year(filled(values, others), timeline.steps, year, week)
            if (has_cycle := np.count_nonzero(found.coefficients, axis=1) > 0).any():
                self._take_out(found)
                self._note("A yearly cycle is continued.", has_cycle)
        for part, is_yearly in self._split(has_cycle):
            if self.options.seasons is None:
                reported = (
                    (*others, year)
                    if (is_yearly or self.has_sharp_season) and week <= 7
                    else others
                )
                part.adjustment = replace(part.adjustment, seasons=reported)
            yield part

    def by_sharp_season(self) -> Iterator[_Preparation]:
        """Other years follow a season with edges, at which waves and learnt dates overshoot."""
        is_sharp = np.zeros(len(self.block), dtype=bool)
        if (self._week() or 0) > 2:
            is_sharp = self.take_out_other_years(seeks_sharp=True)
        for part, has_sharp_season in self._split(is_sharp):
            part.has_sharp_season = bool(has_sharp_season)
            yield part

    def take_out_other_years(self, seeks_sharp: bool = False) -> Booleans:
        """Which series had such an effect."""
        if (week := self._week()) and (week < 7 or week % 7 == 0):
            values, timeline = self._recent((recurring.OTHER_YEARS + 1) * _WEEKS_PER_YEAR * week)
            effect = recurring.fit_other_years(
                filled(values, self.seasons), timeline, week, seeks_sharp
            )
            if effect is not None:
                self._take_out(effect)
                has_effect = np.count_nonzero(effect.sizes, axis=1) > 0
                self._note("Each week follows the same week of other years.", has_effect)
                return has_effect
        return np.zeros(len(self.block), dtype=bool)

    def finished(self, takes_steps: bool = True) -> Prepared:
        """With the gaps filled, and the episodes moved home."""
        values = filled(self.values, self.seasons)
        episode_notes, still_open = repeated((), len(values)), None
        is_closure = np.zeros(values.shape, dtype=bool)
        if self.is_thorough:
            cycle = max(self.seasons, default=0)
            recent = slice(-int(max(_EPISODE_SAMPLES, _EPISODE_CYCLES * cycle)), None)
            steps = self.timeline.steps[recent]
            found = episodes.find_episodes(values[:, recent], steps, self.seasons, self._day())
            values = np.concatenate([values[:, : -len(steps)], found.values], axis=1)
            is_closure[:, recent] = found.is_moved & (self.values[:, recent] == 0)
            self.steps, still_open = found.steps, found.open
            if found.steps is not None and takes_steps:
                values = found.steps.removed(values, self.timeline)
                self._take_out(found.steps)
                self._note_steps(found.steps)
            self._note_episodes(found, steps, episode_notes)
        adjustment = replace(
            self.adjustment,
            notes=tuple(self.notes),
            episode_notes=tuple(episode_notes),
            open_episodes=still_open,
        )
        return Prepared(
            rows=self.block.rows,
            adjustment=adjustment,
            values=values,
            observed=np.where(is_closure, np.nan, self.values),  # a closure is no error of ours
            lag=self.lag,
            seasons=self.seasons,
            is_sparse=self.is_sparse,
        )

    def _day(self) -> int:
        """The steps in a day, or 1 for steps of a day or more, or of under a minute."""
        calendar = self.block.calendar
        if calendar.resolution is not None:
            return max(1, round(1 / calendar.step)) if calendar.step > 1 / 1441 else 1
        short = round(min(self.seasons, default=1))
        return short if short > 12 and short != 52 else 1

    def _note_steps(self, steps: episodes.LevelSteps) -> None:
        rows, ranks = np.nonzero(steps.size)
        dates = self.adjustment.clock.in_words(steps.step[rows, ranks])
        is_sum = np.isnan(np.array(steps.lift, float).ravel())
        self.notes = self.notes.copy()
        for row, size, when in zip(rows, steps.size[rows, ranks], dates, strict=True):
            change = f"{-size:+.3g}" if is_sum[row] else f"{100 * np.expm1(-size):+.3g}%"
            self.notes[row] += (f"The level stepped by {change} at {when}.",)

    def _note_episodes(self, found: episodes.Episodes, steps: Integers, notes: Array) -> None:
        if not found.is_moved.any():
            return
        ages = np.zeros((len(notes), 1), int) if found.open is None else found.open.age
        is_past = found.is_moved & (np.arange(len(steps))[::-1] >= ages)
        rows, starts = np.nonzero(is_past & np.diff(is_past, prepend=False))
        dates = self.adjustment.clock.in_words(steps[starts])
        for row, first, count in zip(
            *np.unique(rows, return_index=True, return_counts=True), strict=True
        ):
            latest = _listed(dates[first : first + count][::-1])
            notes[row] = (f"Set aside {count} passing episode(s), which began at: {latest}.",)
        rows = np.flatnonzero(ages)
        for row, when in zip(
            rows, self.adjustment.clock.in_words(steps[-ages[rows, 0]]), strict=True
        ):
            notes[row] += (
                f"The values since {when} are unusual. That episode may last or pass, and the "
                "forecast and its intervals allow for both.",
            )


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
