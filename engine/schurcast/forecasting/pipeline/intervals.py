"""Prediction intervals from a method's own errors on data that it had not seen.

The method is fitted without the end of the series, and that fit is run from many origins in
the held-out stretch. They give too few errors for a quantile at each step, so the errors' size is
modelled as level * step^growth * (a factor for the season's phase).
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.backend import to_host
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.panel import Horizon, Panel, Past
from schurcast.forecasting.numerics.predictors import Predictor, Validated
from schurcast.forecasting.numerics.scaling import guard_reach
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.types import Floats, Integers

_REPLAYED_ORIGINS = 32
_REFITTED_ORIGINS = 8
_LEAST_HELD_OUT = 256  # samples, if the series has them to spare
_LEAST_REACH = 8  # steps, so that a short horizon still gets enough errors
_POWER = 1.5  # sizes are means of |error|^POWER, between a robust and an efficient estimate
_STUDENT_SCALE = 0.745  # gives Student's t about unit variance
_SAMPLES_FOR_TAILS = 200  # held out, for which a series' own quantiles get half their share
_CYCLES = 20
_GAUSSIAN_SIZE = (2 ** (_POWER / 2) * math.gamma((_POWER + 1) / 2) / math.sqrt(math.pi)) ** (
    1 / _POWER
)


@saved("Calibration")
@dataclass(frozen=True)
class Calibration:
    """How errors become intervals. A model keeps this, and with it the intervals that it gave."""

    scale: float = 0.8
    dof: int = 4
    own_tails: float = 0.7
    wildest: float | None = 4.0  # None: no error is capped, and no bound is held near the data
    origin_decay: float | None = None  # each origin's weight against the next; None: by its age

    @classmethod
    def tuned(cls) -> "Calibration":
        return cls(
            scale=constants.INTERVAL_SCALE,
            own_tails=constants.INTERVAL_OWN_TAILS,
            wildest=constants.INTERVAL_WILDEST,
        )


class _LogTransform:
    """Errors of series that are never negative are ratios, and those of others differences."""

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
    observed: Floats  # the panel's values with their episodes, and with NaN in their gaps
    fitted: int  # the samples that the predictor was fitted to
    # Each step that was taken out: its series, its sample, and the level that it left.
    jumps: list[tuple[Integers, Integers, Floats]]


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


class Errors:
    """The distribution of a group's coming errors.

    A limit is named by a signed coverage: -0.8 and 0.8 bound the 80% interval, and the quantile q
    is 2 q - 1. Without a predictor that can be replayed, the method is fitted at each origin.
    """

    def __init__(
        self,
        method: MethodHooks,
        predictor: Predictor | None,
        history: History,
        horizon: int,
        calibration: Calibration,
    ) -> None:
        panel = history.panel
        self._values = to_host(panel.values)
        self._transform = _LogTransform(self._values)
        self._calibration = calibration
        self._is_held = calibration.wildest is not None and not method._is_published
        tests = _replayed(method, predictor, history, horizon) or _refitted(method, panel, horizon)
        origins = tests[1]
        errors = _past_errors(*tests, history, self._transform, calibration.wildest)
        self.tested = tested = max(1, panel.length - int(origins[0]))
        recency: Floats = constants.OLDEST_ORIGIN_WEIGHT ** ((panel.length - origins) / tested)
        if calibration.origin_decay is not None:
            recency = calibration.origin_decay ** np.arange(len(origins))[::-1]
        reach = errors.shape[2]
        spread = _spread(abs(errors) ** _POWER, recency, max(horizon, reach)) / _GAUSSIAN_SIZE
        self.standardised = errors / (spread[:, None, :reach] + 1e-300)  # (series, origins, steps)
        factors = _history_factors(self._transform.apply(self._values), panel, tested, horizon)
        doubt = constants.INTERVAL_DOUBT * min(max(horizon, _LEAST_REACH) / tested, 3)
        self._spread = spread[:, :horizon] * factors * calibration.scale * (1 + doubt)

    def limits(self, mean: Floats, coverages: Floats) -> Floats:
        """(limits, series, steps), for coverages that broadcast to that shape."""
        from scipy.special import stdtrit

        # Student's quantiles are moved towards those of the series' own standardised errors.
        shares = abs(coverages)
        usual = stdtrit(self._calibration.dof, 0.5 + shares / 2)
        ordered = np.sort(abs(self.standardised).reshape(len(mean), -1))
        last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=1, keepdims=True) - 1, 0)
        seen = ordered[np.arange(len(mean))[:, None], (shares * last).astype(np.int64)]
        trust = self._calibration.own_tails * self.tested / (self.tested + _SAMPLES_FOR_TAILS)
        quantiles = usual + trust * (np.nan_to_num(seen) / _STUDENT_SCALE - usual)
        limits = self._transform.shifted(mean, np.sign(coverages) * quantiles * self._spread)
        return _supported(limits, mean, self._values) if self._is_held else limits


def _supported(limit: Floats, mean: Floats, values: Floats) -> Floats:
    """Bends a bound smoothly, so that it leaves the data's range no further than a forecast may."""
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    reach = (high - low) * guard_reach(np.arange(1, mean.shape[1] + 1), values.shape[1]) + 1e-300
    # x / (1 + x^4)^(1/4) is x for a small excess, and never passes 1.
    inside = np.clip(limit, np.minimum(low, mean), np.maximum(high, mean))
    most = 1e30 * np.minimum(reach, 1e270)
    excess = np.clip(limit - inside, -most, most) / reach
    return inside + reach * excess / (1 + excess**4) ** 0.25


def _past_errors(
    forecasts: Floats,
    origins: Integers,
    history: History,
    transform: _LogTransform,
    wildest: float | None,
) -> Floats:
    """NaN where there is no value. Episodes count, but one must not set every interval's width."""
    samples, series = history.panel.length, len(forecasts)
    values = to_host(history.panel.values)
    index = (origins[:, None] + np.arange(forecasts.shape[2])).ravel()
    expected = np.where(index < samples, transform.apply(forecasts.reshape(series, -1)), np.nan)
    observed, cleaned = (
        transform.apply(actual).take(index, axis=1, mode="clip") - expected
        for actual in (history.observed, values)
    )
    if wildest is None:
        return observed.reshape(forecasts.shape)
    # An error may reach a few times the 95th percentile of those without episodes.
    ordered = np.sort(np.nan_to_num(abs(cleaned[:, index < samples])), axis=1)
    cap = wildest * ordered[:, [math.ceil(0.95 * (ordered.shape[1] - 1))]]
    sizes = np.minimum(abs(observed), np.maximum(abs(cleaned), cap / 3))
    origin = np.repeat(origins, forecasts.shape[2])
    for rows, sample, left in history.jumps:  # each was an error too, from the origins before it
        level = np.take_along_axis(values, sample, 1)
        jump = abs(transform.apply(left) - transform.apply(level))
        sizes[rows] += jump[rows] * ((origin <= sample[rows]) & (index >= sample[rows]))
    return np.copysign(np.minimum(sizes, cap), observed).reshape(forecasts.shape)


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
    # The origins are about half a horizon apart, and leave at least a third of the series to fit.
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

    # The growth is the weighted slope of log size on log step, shrunk towards the usual one.
    log_step = np.log(np.arange(max(reach, horizon)) + 1.5)
    early = weight / np.sqrt(np.arange(reach) + 2)
    centred = log_step[:reach] - mean(log_step[:reach], early)
    log_size = np.log(by_step + 0.05 * mean(by_step) + 1e-300) / _POWER
    seen = mean(centred * log_size, early) / (mean(centred**2, early) + 1e-9)
    growth = np.clip(usual + constants.INTERVAL_OWN_GROWTH * (seen - usual), 0, 1)
    # Beyond the tested steps it grows at least as usual, and hardly faster than a random walk.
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
    if season > 12:  # neighbouring hours are alike
        by_phase = 2 * by_phase + np.roll(by_phase, 1, axis=1) + np.roll(by_phase, -1, axis=1)
    trust = (
        constants.INTERVAL_PHASE_SHARE
        * cycles
        / (cycles + 4)
        * (min(panel.seasons, default=1) % 1 == 0)
    )
    phases = (1 - trust + trust * by_phase / by_phase.mean(axis=1, keepdims=True)) ** (1 / _POWER)
    return (0.2 + 0.8 * latest / usual) ** 0.25 * phases[:, np.arange(horizon) % season]
