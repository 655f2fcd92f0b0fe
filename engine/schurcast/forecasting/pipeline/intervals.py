"""Prediction intervals from a method's own errors on data that it had not seen.

The method is refitted at earlier origins. A few origins give too few errors for a quantile at each
step, so the errors' size is modelled as level * step^growth * (a factor for the season's phase).
The constants were tuned on the last points of the training parts of M4 Hourly, M3 and Tourism.
"""

import math
from collections.abc import Sequence

import numpy as np

from schurcast.backend import to_host
from schurcast.errors import InputError
from schurcast.forecasting.numerics.panel import Panel
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.types import Booleans, Floats

_ORIGINS = 8
_LEAST_REACH = 8  # steps, so that a short horizon still gets enough errors
_DECAY = 0.85  # of an origin's weight against the next one's
_LIFT = 0.5  # of the mean: errors of non-negative data are taken on log(y + lift)
_POWER = 1.5  # sizes are means of |error|^POWER, between a robust and an efficient estimate
_USUAL_GROWTH, _OWN_GROWTH_SHARE = 0.25, 0.7
_DOF, _T_SCALE = 5, 0.8  # Student's t, of about unit variance
_DOUBT = 0.3  # widens by this much of the horizon over the stretch that was tested
_CYCLES = 20
_GAUSSIAN_SIZE = (2 ** (_POWER / 2) * math.gamma((_POWER + 1) / 2) / math.sqrt(math.pi)) ** (
    1 / _POWER
)


class _LogTransform:
    def __init__(self, values: Floats) -> None:
        self.size = np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
        self.lift = _LIFT * (values[:, -400:] / self.size).mean(axis=1, keepdims=True) + 1e-6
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


def bands(
    method: MethodHooks, panel: Panel, is_filled: Booleans, mean: Floats, levels: Sequence[float]
) -> list[Floats]:
    """The lower and the upper bound of each level, each of the shape of `mean`."""
    from scipy.special import stdtrit

    values, horizon = to_host(panel.values), mean.shape[1]
    transform = _LogTransform(values)
    known = np.where(is_filled, np.nan, transform.apply(values))
    errors, tested = _past_errors(
        method._for_calibration(panel.length), panel, transform, known, horizon
    )
    spread = _spread(np.abs(errors) ** _POWER, horizon) / _GAUSSIAN_SIZE
    spread *= _history_factors(transform.apply(values), panel, tested, horizon)
    spread *= _T_SCALE * (1 + _DOUBT * min(max(horizon, _LEAST_REACH) / tested, 3))
    quantiles = stdtrit(_DOF, 0.5 + np.array(levels) / 200)
    return [
        transform.shifted(mean, side * quantile * spread)
        for quantile in quantiles
        for side in (-1, 1)
    ]


def _past_errors(
    method: MethodHooks, panel: Panel, transform: _LogTransform, known: Floats, horizon: int
) -> tuple[Floats, int]:
    """(series, origins, steps), latest first and NaN where unknown, and how far back they reach.

    Where the method cannot be fitted to less, the errors of repeating an earlier value stand in.
    """
    length = panel.length
    fewest = method._min_samples(panel.seasons)[0] + (
        0 if panel.given is None else 2 * panel.given.shape[1]
    )
    can_refit = length - fewest >= 3
    room = length - (max(fewest, length // 3) if can_refit else 1)
    reach = max(horizon, _LEAST_REACH)
    spacing = max(1, min(reach // 2 + 1, room // _ORIGINS))
    origins = length - spacing * np.arange(1, min(_ORIGINS, room // spacing) + 1)
    tested = max(1, spacing * len(origins))
    errors = np.full((len(known), max(1, len(origins)), min(reach, tested)), np.nan)
    transformed = transform.apply(to_host(panel.values))
    for index, origin in enumerate(origins.tolist()):
        past, future, _ = panel.split(origin, errors.shape[2])
        forecast = transformed[:, origin - 1 : origin]
        if can_refit:
            try:
                forecast = transform.apply(to_host(method._fit(past).predict(future)))
            except InputError:
                continue
        errors[:, index, : future.horizon] = known[:, origin : origin + future.horizon] - forecast
    return errors, tested


def _spread(sizes: Floats, horizon: int) -> Floats:
    """level * step^growth through the errors' sizes, continued to the horizon."""
    reach = sizes.shape[2]
    weights = np.where(np.isnan(sizes), 0.0, _DECAY ** np.arange(sizes.shape[1])[:, None])
    weight = weights.sum(axis=1) + 1e-300
    by_step = (weights * np.nan_to_num(sizes)).sum(axis=1) / weight

    def mean(terms: Floats, shares: Floats = weight) -> Floats:
        return (shares * terms).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)

    log_step = np.log(np.arange(max(reach, horizon)) + 1.5)
    early = weight / np.sqrt(np.arange(reach) + 2)
    centred = log_step[:reach] - mean(log_step[:reach], early)
    log_size = np.log(by_step + 0.05 * mean(by_step) + 1e-300) / _POWER
    own = mean(centred * log_size, early) / (mean(centred**2, early) + 1e-9)
    growth = np.clip(_USUAL_GROWTH + _OWN_GROWTH_SHARE * (own - _USUAL_GROWTH), 0, 1)
    untested = np.maximum(log_step - log_step[reach - 1], 0)
    shape = np.exp(growth * (log_step - untested) + np.clip(growth, _USUAL_GROWTH, 0.6) * untested)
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
    trust = 0.5 * cycles / (cycles + 4) * (min(panel.seasons, default=1) % 1 == 0)
    phases = (1 - trust + trust * by_phase / by_phase.mean(axis=1, keepdims=True)) ** (1 / _POWER)
    return (0.2 + 0.8 * latest / usual) ** 0.25 * phases[:, np.arange(horizon) % season]
