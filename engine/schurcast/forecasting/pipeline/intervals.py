"""Prediction intervals from a method's own errors on data that it had not seen.

The method is fitted without the end of the series, and that fit is run from many origins in
the held-out stretch. They give too few errors for a quantile at each step, so the errors' size is
modelled as level * step^growth * (a factor for the season's phase).
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from schurcast.backend import to_host
from schurcast.errors import InputError
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.panel import Horizon, Panel, Past
from schurcast.forecasting.numerics.predictors import Predictor, Validated
from schurcast.forecasting.numerics.scaling import guard_reach
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.preparation.levels import LevelStep
from schurcast.types import Floats, Integers

_REPLAYED_ORIGINS, _REFITTED_ORIGINS = 32, 8
_LEAST_HELD_OUT = 256  # samples, if the series has them to spare
_LEAST_REACH = 8  # steps, so that a short horizon still gets enough errors
_POWER = 1.5  # sizes are means of |error|^POWER, between a robust and an efficient estimate
_DOF, _STUDENT_SCALE = 4, 0.745  # Student's t, of about unit variance
_SIZES_REMEMBERED = 100  # of a sparse series' values that are not zero
_CYCLES = 20
_GAUSSIAN_SIZE = (2 ** (_POWER / 2) * math.gamma((_POWER + 1) / 2) / math.sqrt(math.pi)) ** (
    1 / _POWER
)


class _LogTransform:
    def __init__(self, values: Floats) -> None:
        self.size = np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
        self.lift = (
            constants.INTERVAL_LIFT * (values[:, -400:] / self.size).mean(axis=1, keepdims=True)
            + 1e-6
        )
        self.is_log = values.min(axis=1, keepdims=True) >= 0

    def apply(self, values: Floats) -> Floats:
        values = (
            np.clip(
                values, -1e100 * np.minimum(self.size, 1e200), 1e100 * np.minimum(self.size, 1e200)
            )
            / self.size
        )
        return np.where(self.is_log, np.log(np.maximum(values, 0) + np.abs(self.lift)), values)

    def shifted(self, mean: Floats, by: Floats) -> Floats:
        base = np.maximum(mean, 0) + self.lift * self.size
        # Past a doubling, a band grows no faster than linearly.
        factor = np.expm1(np.minimum(by, 1)) + math.e * np.maximum(by - 1, 0)
        return np.where(
            self.is_log,
            np.maximum(mean + base * factor, np.minimum(mean, 0)),
            mean + by * self.size,
        )


class History(NamedTuple):
    """What a group's errors are measured on."""

    panel: Panel
    observed: Floats  # the panel's values with their outliers, and with NaN in their gaps
    fitted: int  # the samples that the predictor was fitted to
    steps: list[tuple[int, int, LevelStep]]  # that were taken out, each with its row and sample


def held_out_samples(method: MethodHooks, panel: Panel) -> int:
    """The stretch at the end on which a method is tested; 0 if the series has none to spare."""
    longest = max((season for season in panel.seasons if season % 1 == 0), default=0)
    wanted = max(_LEAST_HELD_OUT, constants.HELD_OUT_CYCLES * longest)
    spare = panel.length - method._min_samples(panel.seasons)[0]
    samples = int(min(wanted, max(constants.HELD_OUT_SHARE * panel.length, 4), spare))
    return samples if samples >= 3 else 0


def spread_origins(length: int, held_out: int, most: int) -> Integers:
    """Ascending, over the held-out stretch. The golden ratio keeps them off any one phase."""
    count = min(most, held_out)
    jitter = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
    return np.unique(
        length - held_out + ((np.arange(count) + jitter) * held_out / count).astype(int)
    )


def bands(
    method: MethodHooks,
    predictor: Predictor | None,
    history: History,
    mean: Floats,
    levels: Sequence[float],
) -> list[Floats]:
    """The lower and the upper bound of each level, each of the shape of `mean`.

    Without a predictor that can be replayed, the method is fitted again at each origin.
    """
    panel, horizon = history.panel, mean.shape[1]
    values = to_host(panel.values)
    transform = _LogTransform(values)
    forecasts, origins = _replayed(method, predictor, history, horizon) or _refitted(
        method, panel, horizon
    )
    sizes = _error_sizes(forecasts, origins, history, transform)
    tested = max(1, panel.length - int(origins[0]))
    recency = constants.OLDEST_ORIGIN_WEIGHT ** ((panel.length - origins) / tested)
    spread = _spread(sizes**_POWER, recency, max(horizon, sizes.shape[2])) / _GAUSSIAN_SIZE
    quantiles = _quantiles(sizes / (spread[:, None, : sizes.shape[2]] + 1e-300), levels, tested)
    spread = spread[:, :horizon]
    spread *= _history_factors(transform.apply(values), panel, tested, horizon)
    doubt = constants.INTERVAL_DOUBT * min(max(horizon, _LEAST_REACH) / tested, 3)
    spread *= constants.INTERVAL_SCALE * (1 + doubt)
    limits = [transform.shifted(mean, side * own * spread) for own in quantiles for side in (-1, 1)]
    return limits if method._is_published else [_supported(own, mean, values) for own in limits]


def _quantiles(errors: Floats, levels: Sequence[float], tested: int) -> Floats:
    """(levels, series, 1): Student's, moved towards those of the series' own scaled errors."""
    from scipy.special import stdtrit

    shares = np.array(levels)[:, None] / 100
    usual, ordered = stdtrit(_DOF, 0.5 + shares / 2), np.sort(errors.reshape(len(errors), -1))
    ranks = (shares * np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0)).astype(np.int64)
    own = np.nan_to_num(ordered[np.arange(len(ordered)), ranks]) / _STUDENT_SCALE
    trust = constants.INTERVAL_OWN_TAILS * tested / (tested + 200)
    return (usual + trust * (own - usual))[:, :, None]


def _supported(limit: Floats, mean: Floats, values: Floats) -> Floats:
    """Bends a bound smoothly, so that it leaves the data's range no further than a forecast may."""
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    reach = (high - low) * guard_reach(np.arange(1, mean.shape[1] + 1), values.shape[1]) + 1e-300
    inside = np.clip(limit, np.minimum(low, mean), np.maximum(high, mean))
    most = 1e30 * np.minimum(reach, 1e270)
    excess = np.clip(limit - inside, -most, most) / reach
    return inside + reach * excess / (1 + excess**4) ** 0.25


def _error_sizes(
    forecasts: Floats, origins: Integers, history: History, transform: _LogTransform
) -> Floats:
    """NaN where there is no value. Outliers count, but one must not set every interval's width."""
    samples, series = history.panel.length, len(forecasts)
    index = (origins[:, None] + np.arange(forecasts.shape[2])).ravel()
    expected = np.where(index < samples, transform.apply(forecasts.reshape(series, -1)), np.nan)
    observed, cleaned = (
        np.abs(transform.apply(values[:, np.minimum(index, samples - 1)]) - expected)
        for values in (history.observed, to_host(history.panel.values))
    )
    ordered = np.sort(np.nan_to_num(cleaned[:, index < samples]), axis=1)
    large = ordered[:, [math.ceil(0.95 * (ordered.shape[1] - 1))]]
    wildest = constants.INTERVAL_WILDEST * large
    sizes = np.minimum(observed, np.maximum(cleaned, wildest / 3))
    for row, sample, step in history.steps:  # each was an error too, from the origins before it
        level = to_host(history.panel.values[:, sample : sample + 1])
        jump = np.abs(
            transform.apply(step.applied(level, np.array(step.size))) - transform.apply(level)
        )
        sizes[row] += jump[row] * (
            (np.repeat(origins, forecasts.shape[2]) <= sample) & (index >= sample)
        )
    return np.minimum(sizes, wildest).reshape(forecasts.shape)


def sparse_bands(past: Floats, mean: Floats, levels: Sequence[float]) -> Floats:
    """Of one series, (2 levels, steps): each step is zero, or like a recent value that was not."""
    sizes = np.sort(past[past > 0][-_SIZES_REMEMBERED:])
    shares = 0.5 + np.outer(levels, (-1, 1)).reshape(-1, 1) / 200
    # As for Poisson counts, the chance of any value at all levels off as the mean grows.
    usual = min(float(np.mean(past[~np.isnan(past)] > 0)), 0.9)
    chance = np.maximum(1 - (1 - usual) ** (mean / (usual * sizes.mean())), 1e-300)
    rank = np.ceil((1 - (1 - shares) / chance).clip(0) * len(sizes)).astype(int)
    larger = np.maximum(mean / (chance * sizes.mean()), 1)
    limits = np.minimum(np.append(0, sizes)[rank] * larger, sizes[-1])
    limits[::2], limits[1::2] = np.minimum(limits[::2], mean), np.maximum(limits[1::2], mean)
    return limits


def _replayed(
    method: MethodHooks, predictor: Predictor | None, history: History, horizon: int
) -> tuple[Floats, Integers] | None:
    """The forecasts, (series, origins, steps), and their origins."""
    panel = history.panel
    if isinstance(predictor, Validated):
        held_out = predictor.held_out
    elif predictor is None or not (held_out := held_out_samples(method, panel)):
        return None
    origins = spread_origins(panel.length, held_out, _REPLAYED_ORIGINS)
    future = Horizon.next(min(max(horizon, _LEAST_REACH), held_out), panel.backend)
    if isinstance(predictor, Validated):
        past = Past(panel.values, history.fitted - held_out, origins, future)
        return to_host(predictor.earlier.replay(past)), origins
    # One method suffers more from stale coefficients than a mixture, so each half gets a fit.
    halves = []
    for half in np.array_split(origins, 2):
        earlier = method._fit(panel.split(int(half[0]), 0)[0])
        halves.append(to_host(earlier.replay(Past(panel.values, int(half[0]), half, future))))
    return np.concatenate(halves, axis=1), origins


def _refitted(method: MethodHooks, panel: Panel, horizon: int) -> tuple[Floats, Integers]:
    """Where the method cannot be fitted to less, repeating an earlier value stands in."""
    length = panel.length
    fewest = method._min_samples(panel.seasons)[0] + (
        0 if panel.given is None else 2 * panel.given.shape[1]
    )
    can_refit = length - fewest >= 3
    room = length - (max(fewest, length // 3) if can_refit else 1)
    reach = max(horizon, _LEAST_REACH)
    spacing = max(1, min(reach // 2 + 1, room // _REFITTED_ORIGINS))
    origins = length - spacing * np.arange(max(1, min(_REFITTED_ORIGINS, room // spacing)), 0, -1)
    values = to_host(panel.values)
    forecasts = np.full((len(values), len(origins), min(reach, length - origins[0])), np.nan)
    for index, origin in enumerate(origins.tolist()):
        if not can_refit:
            forecasts[:, index] = values[:, [origin - 1]]
            continue
        past, future, _ = panel.split(origin, forecasts.shape[2])
        with suppress(InputError):
            forecasts[:, index, : future.horizon] = to_host(method._fit(past).predict(future))
    return forecasts, origins


def _spread(sizes: Floats, recency: Floats, horizon: int) -> Floats:
    """level * step^growth through the errors' sizes, continued to the horizon."""
    reach, usual = sizes.shape[2], constants.INTERVAL_GROWTH
    weights = np.where(np.isnan(sizes), 0.0, recency[:, None])
    weight = weights.sum(axis=1) + 1e-300
    by_step = (weights * np.nan_to_num(sizes)).sum(axis=1) / weight

    def mean(terms: Floats, shares: Floats = weight) -> Floats:
        return (shares * terms).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)

    log_step = np.log(np.arange(max(reach, horizon)) + 1.5)
    early = weight / np.sqrt(np.arange(reach) + 2)
    centred = log_step[:reach] - mean(log_step[:reach], early)
    log_size = np.log(by_step + 0.05 * mean(by_step) + 1e-300) / _POWER
    own = mean(centred * log_size, early) / (mean(centred**2, early) + 1e-9)
    growth = np.clip(usual + constants.INTERVAL_OWN_GROWTH * (own - usual), 0, 1)
    untested = np.maximum(log_step - log_step[reach - 1], 0)
    shape = np.exp(growth * (log_step - untested) + np.clip(growth, usual, 0.6) * untested)
    return mean(by_step / shape[:, :reach] ** _POWER) ** (1 / _POWER) * shape[:, :horizon]


def _history_factors(transformed: Floats, panel: Panel, tested: int, horizon: int) -> Floats:
    """From the changes over one season: which phases are noisy, and whether the latest ones are."""
    season = round(min(panel.seasons, default=1)) if panel.uneven_time is None else 1
    changes = np.abs(transformed[:, season:] - transformed[:, :-season])
    if changes.shape[1] < 2 * season:
        return np.ones((1, 1))
    latest, usual = (
        changes[:, -n:].mean(axis=1, keepdims=True) + 1e-12 for n in (2 * max(season, 4), tested)
    )
    cycles = min(changes.shape[1] // season, _CYCLES)
    by_phase = (changes[:, -cycles * season :] ** _POWER).reshape(
        len(transformed), cycles, season
    ).mean(axis=1) + 1e-18
    if season > 12:
        by_phase = 2 * by_phase + np.roll(by_phase, 1, axis=1) + np.roll(by_phase, -1, axis=1)
    trust = (
        constants.INTERVAL_PHASE_SHARE
        * cycles
        / (cycles + 4)
        * (min(panel.seasons, default=1) % 1 == 0)
    )
    phases = (1 - trust + trust * by_phase / by_phase.mean(axis=1, keepdims=True)) ** (1 / _POWER)
    return (0.2 + 0.8 * latest / usual) ** 0.25 * phases[:, np.arange(horizon) % season]
