"""The regression on sinusoids of known frequency, and the continuation of what it leaves."""

from typing import NamedTuple

import numpy as np

from schurcast.backend import namespace
from schurcast.forecasting.numerics.autoregression import fit_autoregression, lagged_products
from schurcast.forecasting.numerics.panel import Panel
from schurcast.forecasting.numerics.predictors import (
    Integrated,
    Mixture,
    Predictor,
    Regression,
    Sinusoids,
    Sum,
    Trend,
)
from schurcast.forecasting.numerics.smoothing import fit_trend
from schurcast.types import Array, Floats

RESIDUALS = ("mixed", "stationary", "integrated")

_MEMORY = 0.4  # of the filter that keeps a wandering level out of the coefficients
_HALF_LIFE = 0.4  # of a sample's weight, in spans of the data
_MAX_LAGS = 50
_SIGNIFICANT_DRIFT = 6.0  # standard errors; a drift well short of this is halved
_RIDGE_PER_SAMPLE = 1e-11  # keeps the normal matrix invertible where columns repeat
_BELOW_NYQUIST = 0.4999  # cycles a step
_SPECTRUM_LAGS = 16  # at most, and one for every 16 samples
_SAMPLES_PER_LAG = 6  # of an autoregression, whose order is otherwise a season and two
_MIN_LAGS = 6


class Regressed(NamedTuple):
    parts: tuple[Predictor, ...]
    rest: Array  # (series, samples): the values less the sinusoids and regressors
    parameters: Array  # (series,): the coefficients, each counted by its shrinkage


def regress(panel: Panel, frequency: Floats) -> Regressed:
    """Every series shares the design. Each pair is shrunk by its noise over its power."""
    backend = panel.backend
    xp = backend.xp
    values = panel.values
    time = panel.time
    span = 1 - time[0]
    count = len(frequency)
    # The design, (samples, columns): cosines, sines, standardised regressors, a slope, a constant.
    given = np.empty((panel.length, 0)) if panel.given is None else panel.given
    centre = given.mean(axis=0)
    spread = np.maximum(given.std(axis=0), 1e-12 * np.abs(given).max(axis=0) + 1e-300)
    angle = 2 * np.pi * backend.to_device(time)[:, None] * backend.to_device(frequency)
    plain = backend.to_device(np.column_stack([(given - centre) / spread, time / span, time**0]))
    design = xp.concatenate([xp.cos(angle), xp.sin(angle), plain], axis=1)

    # Weighted least squares on x[t] - memory x[t - 1], with weights that halve into the past.
    memory = backend.to_device(_MEMORY ** np.maximum(np.diff(time), 1))[:, None]
    weight = backend.to_device(0.5 ** (-time[1:] / (2 * _HALF_LIFE * span)))[:, None]
    filtered, target = ((a[1:] - memory * a[:-1]) * weight for a in (design, values.T))
    normal = filtered.T @ filtered + _RIDGE_PER_SAMPLE * panel.length * xp.eye(design.shape[1])
    inverse = xp.linalg.inv(normal)
    coefficients = xp.linalg.solve(normal, filtered.T @ target).T
    errors = (target - filtered @ coefficients.T).T

    waves = coefficients[:, :count] + 1j * coefficients[:, count : 2 * count]
    dof = max(1, panel.length - 1 - design.shape[1])
    noise = _spectrum(errors, frequency, panel.uneven_time is None) / dof
    variance = xp.diag(inverse)
    # At the Nyquist frequency there is no sine, and its variance means nothing.
    variance = variance[:count] + variance[count : 2 * count] * backend.to_device(
        frequency < _BELOW_NYQUIST
    )
    # The positive-part James-Stein factor: 1 - the estimate's variance over its squared size.
    trust = xp.maximum(1 - noise * variance / (abs(waves) ** 2 + 1e-300), 0.0)
    waves = waves * trust
    effects = coefficients[:, 2 * count : -2]
    rest = values - xp.concatenate([waves.real, waves.imag, effects], axis=1) @ design[:, :-2].T
    parts: list[Predictor] = [Sinusoids(backend.to_device(frequency[None]), waves)]
    if panel.given is not None:
        parts.append(Regression(effects / backend.to_device(spread), backend.to_device(centre)))
    return Regressed(parts=tuple(parts), rest=rest, parameters=2 * trust.sum(axis=1))


def _spectrum(errors: Array, frequency: Floats, is_even: bool) -> Array:
    """A smooth spectrum whose mean is the sum of squares: (series, frequencies)."""
    lags = max(1, min(errors.shape[1] // _SPECTRUM_LAGS, _SPECTRUM_LAGS)) if is_even else 1
    lag = np.arange(lags)[:, None]
    # The cosine transform of the autocovariances under Bartlett's triangular window.
    taper = np.where(lag == 0, 1, 2) * (1 - lag / lags) * np.cos(2 * np.pi * lag * frequency)
    return lagged_products(errors, lags) @ namespace(errors).asarray(taper)


def fit_harmonics(panel: Panel, frequency: Floats, residual: str) -> tuple[Predictor, Array]:
    """The predictor, and each series' Bayesian information criterion."""
    xp = panel.backend.xp
    parts, rest, parameters = regress(panel, frequency)
    line, around = _line(panel, rest)
    memory, innovations = _first_order(around)
    # BIC = N log(variance) + parameters log N.
    criterion = panel.length * xp.log(innovations + 1e-24) + parameters * np.log(panel.length)
    if panel.uneven_time is not None:
        return Sum((*parts, line, _fading(panel, around, memory))), criterion
    forms = continuations(panel, rest)
    chosen = (*forms.values(), fit_trend(rest)) if residual == "mixed" else (forms[residual],)
    return Sum((*parts, Mixture(chosen, xp.full((1, len(chosen)), 1 / len(chosen))))), criterion


def continuations(panel: Panel, rest: Array) -> dict[str, Predictor]:
    """Two ways to go on from what the sinusoids leave."""
    line, around = _line(panel, rest)
    season = round(min(panel.seasons, default=4))
    order = max(1, min(panel.length // _SAMPLES_PER_LAG, max(season + 2, _MIN_LAGS), _MAX_LAGS))
    changes = panel.backend.xp.diff(rest, axis=1)
    # The mean change, which the line gives with less noise than the two ends do.
    drift = (changes.mean(axis=1, keepdims=True) + line.slopes) / 2
    model = fit_autoregression(changes - drift, order, 1.0)
    # The mean of an autoregression has the variance sigma^2 / (N (1 - sum of coefficients)^2).
    persistence = (1 - model.coefficients.sum(axis=1, keepdims=True)) ** -2
    threshold = (
        _SIGNIFICANT_DRIFT**2 * _first_order(around)[1][:, None] * persistence / panel.length
    )
    drift = drift * (1 - 0.5 * threshold / (threshold + drift**2 + 1e-300))
    return {
        "stationary": Sum((line, fit_autoregression(around, order, 1.0))),
        "integrated": Sum(
            (Trend(0 * drift, drift, line.dampings), Integrated(model, rest[:, -1:]))
        ),
    }


def _first_order(values: Array) -> tuple[Array, Array]:
    """The coefficient and the innovations' variance of an autoregression of order 1."""
    memory = (values[:, 1:] * values[:, :-1]).sum(axis=1) / ((values**2).sum(axis=1) + 1e-300)
    return memory, ((values[:, 1:] - memory[:, None] * values[:, :-1]) ** 2).mean(axis=1)


def _line(panel: Panel, values: Array) -> tuple[Trend, Array]:
    """The least-squares line, which fades over as long as the data last, and what it leaves."""
    time = panel.backend.to_device(panel.time)
    centred = time - time.mean()
    slope = values @ centred[:, None] / (centred @ centred)
    level = values.mean(axis=1, keepdims=True) - slope * time.mean()
    damping = 1 - 1 / (2 - 2 * float(panel.time[0]))
    return Trend(level, slope, (damping,)), values - level - slope * time


def _fading(panel: Panel, around: Array, memory: Array) -> Predictor:
    """The last departure from the line of one series, decaying as those of neighbours do."""
    spacing = -float(panel.time[0]) / (panel.length - 1)
    decay = min(max(float(memory[0]), 1e-6), 1 - 1e-6) ** (1 / spacing)
    last = around[:, -1:]
    return Trend(last, -last * (1 - decay) / decay, (decay,))
