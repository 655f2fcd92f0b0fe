"""A regression for each step ahead on the seasons' running profiles and on recent departures.

The base forecast is an exponentially weighted mean of the same phase in earlier cycles of the long
season (the week). The regression learns, from the series' own past, how much of a departure from
that profile lasts to each step, and how much returns at the same phase of the short season (the
day). It is fitted at a few steps, and its coefficients are interpolated between them.
"""

import math
from dataclasses import dataclass

import numpy as np

from schurcast.backend import namespace, on_device
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.panel import Horizon, Past
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.forecasting.numerics.smoothing import exponential_means
from schurcast.types import Array, Integers

_REMEMBERED_CYCLES = 40
_ELEMENTS_PER_CHUNK = 1 << 16  # samples of all series: their features then fit in the cache


def _earlier(values: Array, lag: int) -> Array:
    """Shifted by the lag. The first samples, which have none before them, stay."""
    return namespace(values).concatenate([values[:, :lag], values[:, :-lag]], axis=1)


def _median_of_five(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    xp = namespace(a)
    low = xp.maximum(xp.minimum(a, b), xp.minimum(c, d))
    high = xp.minimum(xp.maximum(a, b), xp.maximum(c, d))
    return xp.maximum(xp.minimum(low, high), xp.minimum(xp.maximum(low, high), e))


class _Features:
    """Running summaries of the series, each at a sample from that sample and earlier ones."""

    def __init__(self, values: Array, short: int, long: int) -> None:
        xp, self.short, self.long = namespace(values), short, long
        self.base = exponential_means(values, constants.PROFILE_DECAY, long)
        cycles = [values]  # the same phase in the last five cycles
        while len(cycles) < 5:
            cycles.append(_earlier(cycles[-1], long))
        departure, change = values - _earlier(self.base, long), values - cycles[1]
        # Three tables, read at the target's phase of the long season, at its phase of the short
        # one, and at the origin. Their decays were set by trying values on either side.
        weekly = [
            values,
            exponential_means(values, 0.5, long),
            exponential_means(values, 0.97, long),
            _median_of_five(*cycles),
        ]
        weekly = [profile - self.base for profile in weekly]
        daily = [exponential_means(values, 0.8, short)]
        if short < long:
            daily += [departure, *(exponential_means(departure, d, short) for d in (0.6, 0.9))]
        spans = 3, max(short / 2, 6), max(2 * short, 12), max(long, 4 * short, 24)
        level, slow_level = (exponential_means(values, 1 - 1 / (k * spans[2])) for k in (1, 8))
        latest = [
            values,
            level,
            slow_level - level,
            departure,
            _earlier(departure, 1),
            change,
            *(exponential_means(departure, 1 - 1 / span) for span in spans),
        ]
        self._tables = [xp.stack(table, axis=2) for table in (weekly, daily, latest)]

    def at(self, origins: Integers, steps: Integers) -> tuple[Array, Array]:
        """The base forecasts, (series, *shape), and the features, (series, *shape, features)."""
        xp = namespace(self.base)
        # The latest sample before each origin that has the target's phase in each period.
        rows = [
            xp.asarray(np.maximum(origins - 1 - (-steps) % period, 0))
            for period in (self.long, self.short, 1)
        ]
        base = xp.take(self.base, rows[0], axis=1)
        weekly, daily, latest = (
            xp.take(t, r, axis=1) for t, r in zip(self._tables, rows, strict=True)
        )
        # Those that are forecasts in their own right enter as differences from the base.
        for column in (daily[..., 0], latest[..., 0], latest[..., 1]):
            column -= base
        return base, xp.concatenate([weekly, daily, latest], axis=-1)


@saved("Profile")
@dataclass(frozen=True)
class Profile(Predictor):
    coefficients: Array  # (series, steps, features)
    steps: tuple[int, ...]
    short: int
    long: int
    tail: Array

    def predict(self, future: Horizon) -> Array:
        samples = self.tail.shape[1]
        return self.replay(Past(self.tail, samples, np.array([samples]), future))[:, 0]

    @property
    def memory(self) -> int:
        return _memory(self.long)

    def replay(self, past: Past) -> Array:
        past, to_device = past.within(self.memory), past.future.backend.to_device
        steps = np.arange(1, past.future.horizon + 1)
        # (steps, fitted steps): the linear interpolation between the fitted coefficients.
        shares = np.transpose(
            [np.interp(steps, self.steps, unit) for unit in np.eye(len(self.steps))]
        )
        base, features = _Features(past.values, self.short, self.long).at(
            past.origins, steps[:, None]
        )
        coefficients = to_device(shares) @ self.coefficients
        return (base + (features @ coefficients[..., None])[..., 0]).transpose(0, 2, 1)


def _memory(long: int) -> int:
    return max(_REMEMBERED_CYCLES * long, 512)


def fit_profile(values: Array, short: int, long: int) -> Profile:
    xp, length = namespace(values), values.shape[1]
    # Origins start once the features have settled. Steps are fitted in a geometric series.
    first = min(3 * long, max(long + short, length // 4))
    reach = max(1, min(max(4 * short, long, 32, min(length // 20, 256)), (length - first) // 2))
    count = 1 + round(math.log(reach, constants.PROFILE_STEP_RATIO))
    fitted = np.unique(np.rint(np.geomspace(1, reach, count)).astype(np.int64))[:, None]
    # The golden ratio spreads the origins over all phases. Each step has its own latest origin.
    count = min(length - first, constants.PROFILE_ORIGINS + length // 4)
    age = (np.arange(count) + np.arange(count) * (math.sqrt(5) - 1) / 2 % 1) / count
    # Each fit pools nearby steps: at a whole number of seasons, two of its features would be one.
    spread = constants.PROFILE_STEP_SPREAD * (np.arange(count) * math.sqrt(2) % 1 * 2 - 1)
    steps = np.rint(fitted * (1 + spread)).astype(np.int64)
    origins = length - steps - (age * (length - steps - first + 1)).astype(np.int64)
    recency = xp.asarray(constants.PROFILE_OLDEST_WEIGHT**age)
    rows = len(values) if on_device(values) else max(1, _ELEMENTS_PER_CHUNK // length)
    coefficients = []
    for start in range(0, len(values), rows):
        part = values[start : start + rows]
        base, features = _Features(part, short, long).at(origins, steps)
        target = part[:, xp.asarray(origins + steps - 1)] - base
        coefficients.append(_regress(features, target, recency, fitted))
    at = tuple(fitted[:, 0].tolist())
    return Profile(xp.concatenate(coefficients), at, short, long, values[:, -_memory(long) :])


def _regress(features: Array, target: Array, recency: Array, steps: Integers) -> Array:
    """Ridge regression, reweighted towards the least absolute errors: (series, steps, features)."""
    xp = namespace(features)
    # Errors overlap more at later steps, so the same origins hold less evidence.
    ridge = constants.PROFILE_RIDGE * np.sqrt(steps)[..., None] * np.eye(features.shape[3])
    errors = target
    for _ in range(constants.PROFILE_PASSES):
        size = abs(errors).mean(axis=2, keepdims=True) + 1e-7
        # Weights of 1 / |error| give least absolute errors; half the mean size softens them.
        weight = recency / (size * (abs(errors) + 0.5 * size))
        weighted = (features * weight[..., None]).transpose(0, 1, 3, 2)
        normal = weighted @ features + xp.asarray(ridge)
        coefficients = xp.linalg.solve(normal, weighted @ target[..., None])
        errors = target - (features @ coefficients)[..., 0]
    return coefficients[..., 0]
