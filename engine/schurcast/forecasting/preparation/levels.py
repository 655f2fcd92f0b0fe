"""Abrupt and lasting changes of level. The history before one is moved to the level after it."""

from dataclasses import dataclass

import numpy as np

from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.preparation.effects import (
    Effect,
    Timeline,
    in_cycles,
    lift_of,
    middle,
    transformed,
    whole_periods,
)
from schurcast.types import Floats

_FEWEST_WINDOWS, _SHORTEST_WINDOW = 4, 7
_MOST_STEPS, _MOST_SOUGHT = 3, 6


@saved("LevelStep")
@dataclass(frozen=True)
class LevelStep(Effect):
    step: int  # the first at the new level
    size: float  # of the old level, against the new
    lift: float | None

    def at(self, timeline: Timeline) -> Floats:
        return np.where(timeline.steps < self.step, self.size, 0.0)


def find_steps(values: Floats, timeline: Timeline, seasons: tuple[float, ...]) -> list[LevelStep]:
    """Of a series that steps again and again, only the latest: its intervals need the others."""
    short, long = whole_periods(seasons, len(values), 4)
    found: list[LevelStep] = []
    if seasons and short == 1:
        return found
    while len(found) < _MOST_SOUGHT and (step := _largest_step(values, timeline, short, long)):
        found.append(step)
        values = step.removed(values, timeline)
    found.sort(key=lambda step: -step.step)
    return found if len(found) <= _MOST_STEPS else found[:1]


def _largest_step(values: Floats, timeline: Timeline, short: int, long: int) -> LevelStep | None:
    samples, width = len(values), long * -(-_SHORTEST_WINDOW // long)
    day = short if short > 12 and short != 52 else 1
    width, fewest = max(width, _SHORTEST_WINDOW * day), 3 * day
    if samples < _FEWEST_WINDOWS * width:
        return None
    lift = lift_of(values)
    rest = transformed(values, lift)
    if long > 1:
        table = in_cycles(rest, long)
        rest = (table - middle((table - table.mean(axis=1, keepdims=True)).T)).ravel()[-samples:]
    totals = np.concatenate([[0], np.cumsum(rest - rest.mean())])
    place = np.arange(width, samples - fewest + 1)
    after = np.minimum(width, samples - place)
    jump = (totals[place + after] - totals[place]) / after
    jump -= (totals[place] - totals[place - width]) / width
    jump -= middle(jump) * (after + width) / (2 * width)
    usual = max(1.48 * middle(np.abs(jump)), rest.std() * 1e-3, 1e-12 * np.abs(rest).max())
    score = np.abs(jump) / np.sqrt((1 + width / after) / 2)
    best = int(score.argmax())
    nearby = 1.48 * middle(np.abs(jump[max(0, best - 12 * width) : best + 12 * width]))
    if score[best] <= constants.STEP_SIZE * max(usual, nearby):
        return None
    first, count = int(place[best]), int(after[best])
    # A ramp or a bump leaves scatter about the two levels that is not small beside the jump.
    sides = rest[first - width : first], rest[first : first + count // day * day]
    blocks = [side[len(side) % day :].reshape(-1, day).mean(axis=1) for side in sides]
    scatter = max(float(np.abs(side - middle(side)).mean()) for side in blocks)
    if abs(middle(blocks[1]) - middle(blocks[0])) < constants.STEP_SHARPNESS * scatter:
        return None
    return _sized_step(values, first, count, width, int(timeline.steps[first]), lift)


def _sized_step(
    values: Floats, first: int, count: int, width: int, step: int, lift: float | None
) -> LevelStep | None:
    """A factor or a shift, whichever carries the window before to the one after, if any."""
    after = values[first : first + count]
    before = values[first - width : first - width + count]
    shift = float(before.mean() - after.mean())
    found, misfit = LevelStep(step, shift, None), np.abs(before - shift - after).mean()
    if lift is not None and min(before.mean(), after.mean()) > 0:
        factor = before.mean() / after.mean()
        if (scaled := np.abs(before / factor - after).mean()) < 1.2 * misfit + 1e-12 * abs(shift):
            found, misfit = LevelStep(step, float(np.log(factor)), 0.0), scaled
    return found if misfit < constants.STEP_MISFIT * abs(shift) else None
