"""An effect is a known function of time or of regressors, which is taken out of a panel."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from schurcast.data.calendar import DAY
from schurcast.data.saved import saved
from schurcast.data.series import means_at
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.cycles import quantile_where
from schurcast.types import Floats, Integers

Lift: TypeAlias = "Floats | float | None"
"""What is added to the values before their logarithm: (series, 1), or one for all series. With NaN
or None, no logarithm is taken."""

_MAX_SLOTS_PER_DAY = 288


class Timeline(NamedTuple):
    """What is known of a run of consecutive steps, apart from their values."""

    steps: Integers  # 0 at the last stamp of the fit
    wall: Integers | None  # microseconds on the wall clock, for dates
    given: Floats | None  # (series, steps, regressors)

    def part(self, samples: slice) -> Timeline:
        wall = None if self.wall is None else self.wall[samples]
        given = None if self.given is None else self.given[:, samples]
        return Timeline(self.steps[samples], wall, given)


class Effect(ABC):
    """Is added to the values, or to log(values + lift) where it has a lift."""

    lift: Lift
    by_series: ClassVar[tuple[str, ...]] = ()  # the fields that have a row for each series

    @abstractmethod
    def at(self, timeline: Timeline) -> Floats:
        """Its size, (series, steps) or (steps,)."""

    def parts(self, timeline: Timeline) -> dict[str | int, Floats]:
        """Terms that add up to its size, by name or regressor; none if it belongs to the level."""
        return {}

    def jumps(self) -> tuple[Integers, Floats] | None:
        """The steps and sizes, (series, jumps), of the surprises that it took out of the past."""
        return None

    def take(self, rows: Integers) -> Self:
        fields = {name: getattr(self, name) for name in self.by_series}
        return replace(self, **{k: v[rows] for k, v in fields.items() if np.ndim(v)})  # type: ignore[type-var]

    def applied(self, values: Floats, size: Floats) -> Floats:
        """With `size` from `at`; its negative takes the effect out."""
        lift = np.array(self.lift, float)
        is_sum = np.isnan(lift)
        if is_sum.all():
            return values + size
        scaled = values + (values + lift) * np.expm1(np.where(is_sum, 0.0, size))
        return np.where(is_sum, values + size, np.maximum(scaled, np.minimum(values, 0)))

    def removed(self, values: Floats, timeline: Timeline) -> Floats:
        return self.applied(values, -self.at(timeline))


@saved("Separate")
@dataclass(frozen=True)
class Separate(Effect):
    """Effects that were fitted series by series, with None for a series that has none."""

    effects: tuple[Effect | None, ...]

    @property
    def lift(self) -> Floats:  # type: ignore[override]
        return np.array([[effect and effect.lift] for effect in self.effects], float)

    def at(self, timeline: Timeline) -> Floats:
        nothing = np.zeros(len(timeline.steps))
        return np.array([effect.at(timeline) if effect else nothing for effect in self.effects])

    def parts(self, timeline: Timeline) -> dict[str | int, Floats]:
        parts: dict[str | int, Floats] = {}
        for row, effect in enumerate(self.effects):
            for name, size in (effect.parts(timeline) if effect else {}).items():
                parts.setdefault(name, np.zeros((len(self.effects), len(size))))[row] = size
        return parts

    def take(self, rows: Integers) -> Separate:
        return Separate(tuple(self.effects[row] for row in rows))


def lift_of(values: Floats) -> Floats:
    """(..., 1): what keeps small values from ruling the logarithms; NaN if there can be none."""
    least = np.nanmin(values, axis=-1, keepdims=True)
    mean = np.nanmean(values, axis=-1, keepdims=True)
    low = quantile_where(values, ~np.isnan(values), 0.05)
    lift = np.maximum(np.maximum(constants.EFFECT_LIFT * mean - low, 0.03 * mean - least), 0)
    return np.where((least < 0) | (mean == 0), np.nan, lift)


def transformed(values: Floats, lift: Lift) -> Floats:
    lift = np.array(lift, float)
    return np.log(values + lift, out=values.copy(), where=~np.isnan(lift))


def rest_day_gaps(values: Floats, wall: Integers) -> Floats:
    """(..., 7, slots of the day): how far the week's most unusual day lies above each day."""
    slots = int(np.clip(DAY // max(np.median(np.diff(wall)), 1), 1, _MAX_SLOTS_PER_DAY))
    profile = means_at(_place_in_week(wall, slots), values)
    profile = np.insert(profile, [profile.shape[-1]] * (7 * slots - profile.shape[-1]), np.nan, -1)
    profile = profile.reshape(*values.shape[:-1], 7, slots)
    days = np.count_nonzero(~np.isnan(profile), axis=-2, keepdims=True)
    departure = np.nan_to_num(profile - np.nansum(profile, -2, keepdims=True) / np.maximum(days, 1))
    oddest = abs(departure).sum(axis=-1, keepdims=True).argmax(axis=-2, keepdims=True)
    return np.take_along_axis(departure, oddest, -2) - departure


def gap_at(gaps: Floats, wall: Integers) -> Floats:
    return gaps.reshape(*gaps.shape[:-2], -1)[..., _place_in_week(wall, gaps.shape[-1])]


def _place_in_week(wall: Integers, slots: int) -> Integers:
    return wall % (7 * DAY) * slots // DAY
