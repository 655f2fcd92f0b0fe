"""The likeliest course of a level that wanders, leaves home for episodes, and steps.

Each value is the level plus noise, and the level is a random walk. At any sample it may instead
change freely, at a price: to start an EPISODE, to JUMP within one, or to STEP to a new home. To
RETURN to the home level, which has wandered on unseen, is free, but each sample away pays a rent.
A Viterbi search keeps the few cheapest paths at home and away, each with its own Kalman filter.
"""

from typing import NamedTuple

import numpy as np

from schurcast.backend import Backend, to_host
from schurcast.types import Booleans, Floats, Integers

NO_CHANGE = -1
RETURN, EPISODE, STEP, JUMP = range(_CHANGES := 4)

_BEAM = 4  # as in kernels/episodes.cu
_NEVER = 1e300
_OPERATIONS_PER_SAMPLE = 400
_COST, _LEVEL, _VARIANCE, _HOME, _HOME_VARIANCE, _CHANGE = range(6)  # a path's fields


class Walk(NamedTuple):
    """(series, samples), apart from `start`."""

    values: Floats
    noise: Floats  # the variance of each value about the level
    wander: Floats  # that of the level's move to each sample
    is_idle: Booleans  # a zero after a zero
    start: Floats  # (series,): the home level, should the series begin in an episode


class Prices(NamedTuple):
    """In units of log-likelihood."""

    change: float
    lasting: float  # more, for a step
    rent: float


def segment(walk: Walk, prices: Prices, backend: Backend) -> tuple[Integers, Floats]:
    """The kind of change at each sample, and the home level just before each change."""
    series, samples = walk.values.shape
    if not backend.is_compiled:
        return _segment_in_numpy(walk, prices)
    kinds = backend.xp.full((series, samples), NO_CHANGE, np.int64)
    homes = backend.xp.zeros((series, samples))
    backend.run(
        "segment_levels",
        series,
        *(backend.to_device(np.ascontiguousarray(array)) for array in walk),
        samples,
        *map(float, prices),
        kinds,
        homes,
        cost=_OPERATIONS_PER_SAMPLE * samples,
        scratch=2 * _CHANGES * samples,
    )
    return to_host(kinds), to_host(homes)


def _segment_in_numpy(walk: Walk, prices: Prices) -> tuple[Integers, Floats]:
    series, samples = walk.values.shape
    rows = np.arange(series)
    # (fields, series, 3, slots): at home, away, and each path that is away as if it had returned.
    # The last two slots take the sample's changes.
    paths = np.zeros((6, series, 3, _BEAM + 2))
    paths[_COST] = _NEVER
    paths[_COST, :, :2, 0] = 0, prices.change
    paths[_LEVEL] = walk.values[:, :1, None]
    paths[[_VARIANCE, _HOME_VARIANCE]] = walk.noise[:, :1, None]
    paths[_HOME] = walk.start[:, None, None]
    paths[_CHANGE, :, :2] = [[NO_CHANGE], [EPISODE]]
    earlier = np.full((series, samples, _CHANGES), NO_CHANGE)
    left = np.zeros(earlier.shape)
    left[:, 0, EPISODE] = walk.start
    for t in range(1, samples):
        value, noise, wander, idle = (array[:, t, None] for array in walk[:4])
        paths[[_VARIANCE, _HOME_VARIANCE]] += wander[..., None]
        paths[:, :, 2] = paths[[_COST, _HOME, _HOME_VARIANCE, _HOME, _HOME_VARIANCE, _CHANGE], :, 1]
        stayer, leaver = paths[:, :, 0, 0].copy(), paths[:, :, 1, 0].copy()
        paths[_LEVEL, :, 1] = np.where(idle, value, paths[_LEVEL, :, 1])
        kept = noise[..., None] / (paths[_VARIANCE] + noise[..., None])
        error = value[..., None] - paths[_LEVEL]
        paths[_COST] += (error**2 * kept / noise[..., None] - np.log(kept)) / 2
        paths[_LEVEL] += (1 - kept) * error
        paths[_VARIANCE] *= kept
        paths[_COST, :, 1:] += np.where(idle, np.array([0, _NEVER]), np.array([prices.rent, 0]))[
            ..., None
        ]

        back = paths[:, rows, 2, paths[_COST, :, 2, :_BEAM].argmin(axis=1)]
        stayer[[_HOME, _HOME_VARIANCE]] = stayer[[_LEVEL, _VARIANCE]]
        changes = np.stack([back, stayer, stayer, leaver], axis=2)  # in the order of their kinds
        changes[_COST, :, 1:] += prices.change + np.array([0, prices.lasting, prices.rent])
        changes[_LEVEL, :, 1:] = value
        changes[_VARIANCE, :, 1:] = noise
        earlier[:, t] = changes[_CHANGE]
        left[:, t, 1:] = changes[_HOME, :, 1:]
        changes[_CHANGE] = _CHANGES * t + np.arange(_CHANGES)
        paths[:, :, :2, _BEAM:] = changes[:, :, [[RETURN, STEP], [EPISODE, JUMP]]]
        paths = np.take_along_axis(paths, np.argsort(paths[_COST], kind="stable")[None], axis=3)

    kinds = np.full((series, samples), NO_CHANGE)
    homes = np.zeros((series, samples))
    change = paths[_CHANGE, rows, paths[_COST, :, :2, 0].argmin(axis=1), 0].astype(np.int64)
    while len(rows := rows[change >= 0]):
        sample, kind = np.divmod(change[change >= 0], _CHANGES)
        kinds[rows, sample] = kind
        homes[rows, sample] = left[rows, sample, kind]
        change = earlier[rows, sample, kind]
    return kinds, homes
