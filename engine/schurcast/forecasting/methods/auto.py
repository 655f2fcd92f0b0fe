"""The automatic combination of the methods."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.methods.base import Method, Naive, SeasonalNaive
from schurcast.forecasting.methods.harmonic.method import (
    Harmonic,
    seasonal_frequencies,
    useful_history,
)
from schurcast.forecasting.methods.harmonic.regression import continuations, regress
from schurcast.forecasting.methods.nullspace import NullSpace
from schurcast.forecasting.methods.periodic.method import Periodic
from schurcast.forecasting.numerics.cycles import whole_periods
from schurcast.forecasting.numerics.panel import Horizon, Panel, Past
from schurcast.forecasting.numerics.predictors import (
    Mixture,
    Predictor,
    Sum,
    Validated,
    WithDetails,
)
from schurcast.forecasting.numerics.profile import fit_profile
from schurcast.forecasting.numerics.scaling import Scale, bounded
from schurcast.forecasting.numerics.sparse import fit_rate
from schurcast.forecasting.pipeline.intervals import held_out_samples, spread_origins
from schurcast.forecasting.preparation.prepare import Scope
from schurcast.types import Array, Floats

_LEAST_PROFILE_HISTORY, _PROFILE_HISTORY_IN_CYCLES = 8192, 60
_TESTED_ORIGINS = 24
_MAX_ROWS = 250


@saved("Auto")
@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Prepares the series, then combines several forecasters. Its model reports `weights`.

    The preparation takes out calendar days, regressors, steady lines, what other years did, level
    steps and passing episodes. A forecast's `notes` say what was done.

    Args:
        backtest: Whether the weights follow each member's errors at the end of the series.
    """

    backtest: bool = True

    _always_falls_back: ClassVar[bool] = True

    @property
    def _scope(self) -> Scope:
        return "all"

    @property
    def _takes_regressors(self) -> bool:
        return True

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return Periodic()._min_samples(seasons) if seasons else (3, "a level and a slope")

    def _for_sparse(self) -> Method:
        return _Sparse()

    def _fit(self, panel: Panel) -> Predictor:
        xp, series = panel.backend.xp, len(panel.values)
        if panel.uneven_time is not None:
            name, alone = (
                ("harmonic_stationary", Harmonic()) if panel.length >= 8 else ("naive", Naive())
            )
            return WithDetails(alone._fit(panel), {"weights": {name: np.ones(series)}})
        members = fit_members(panel)
        weights = xp.asarray(
            np.tile(priors(list(members), panel.length, panel.seasons), (series, 1))
        )
        held_out = held_out_samples(self, panel) if self.backtest else 0
        if held_out:
            earlier = fit_members(panel.split(panel.length - held_out, 0)[0], list(members))
            weights = weights * evidence(held_out_errors(panel, earlier, held_out), held_out)
        weights = weights / weights.sum(axis=1, keepdims=True)
        facts = {"weights": {name: weights[:, k] for k, name in enumerate(members)}}
        mixture = Mixture(tuple(members.values()), weights, constants.MEDIAN_SHARE)
        if not held_out:
            return WithDetails(mixture, facts)
        return Validated(
            mixture, facts, replace(mixture, members=tuple(earlier.values())), held_out
        )


def priors(names: list[str], samples: int, seasons: tuple[float, ...]) -> Floats:
    """A member with many parameters comes into its own as the series grows."""
    plain, seasonal, needed = np.transpose([constants.PRIORS[name] for name in names])
    return (seasonal if seasons else plain) * samples**2 / (samples**2 + needed**2)


def evidence(errors: Array, held_out: int) -> Array:
    """The factor on each prior. A short test is mostly luck, unless the errors differ manyfold."""
    sharpness = constants.SHARPNESS * held_out / (held_out + constants.SHARPNESS_SAMPLES)
    ratio = errors / errors.min(axis=1, keepdims=True)
    return ratio**-sharpness / (1 + (ratio / 4) ** 4)


def held_out_errors(panel: Panel, members: dict[str, Predictor], held_out: int) -> Array:
    """The mean relative errors from origins in the held-out stretch: (series, members)."""
    xp, values = panel.backend.xp, panel.values
    short = round(min(panel.seasons, default=1))
    horizon = min(
        max(2 * short, 12, 0 if panel.seasons else held_out // 8),
        400,
        (held_out + 1) // 2,
    )
    origins = spread_origins(panel.length, held_out, _TESTED_ORIGINS)
    past = Past(values, panel.length - held_out, origins, Horizon.next(horizon, panel.backend))
    index = origins[:, None] + np.arange(horizon)
    recency = constants.OLDEST_ORIGIN_WEIGHT ** ((panel.length - origins[:, None]) / held_out)
    weight = xp.asarray(np.ravel(recency * (index < panel.length)))
    actual = values[:, xp.asarray(np.minimum(index, panel.length - 1))]
    size = abs(actual) + abs(values[:, -held_out:]).mean(axis=1)[:, None, None] + 1e-300
    forecasts = (member.replay(past) for member in members.values())
    misses = [(abs(f - actual) / (abs(f) + size)).reshape(len(values), -1) for f in forecasts]
    return xp.stack(misses, axis=1) @ weight / weight.sum() + 1e-9


def fit_members(panel: Panel, names: list[str] | None = None) -> dict[str, Predictor]:
    """Those with a prior that the series is long enough for.

    With `names`, exactly those: the last cycle stands in for one that cannot be fitted.
    """
    kind = 1 if panel.seasons else 0
    wanted = names or [name for name, prior in constants.PRIORS.items() if prior[kind] > 0]
    members = _fit_harmonics(panel)
    for name, method in _methods(panel).items():
        if name in wanted and method._min_samples(panel.seasons)[0] <= panel.length:
            members[name] = method._fit(panel)
    if names is None:
        return {name: members[name] for name in wanted if name in members}
    return {name: members.get(name) or SeasonalNaive()._fit(panel) for name in names}


def _fit_harmonics(panel: Panel) -> dict[str, Predictor]:
    """One regression on the seasons' harmonics, with its residual continued in two ways."""
    if Harmonic()._min_samples(panel.seasons)[0] > panel.length:
        return {}
    panel = useful_history(panel)
    scale, standard = Scale.of(panel.values, logarithm=True)
    scaled = panel.with_values(standard)
    parts, rest, _ = regress(scaled, seasonal_frequencies(scaled))
    return {
        f"harmonic_{name}": bounded(panel, Sum((*parts, form)), scale)
        for name, form in continuations(scaled, rest).items()
    }


def _methods(panel: Panel) -> dict[str, Method]:
    shortest = min(panel.seasons, default=1)
    lag = int(next((s for s in panel.seasons if s % 1 == 0), round(shortest)))
    plain = min(max(panel.length // constants.NULLSPACE_WINDOWS, 8), panel.length // 4)
    seasonal = min(
        max(constants.NULLSPACE_CYCLES * round(shortest), 48) + 2, (panel.length - lag) // 3
    )
    return {
        "periodic_additive": Periodic(shortest, logarithm=False),
        "profile": _Profile(),
        "nullspace": NullSpace(rows=min(max(plain, 3), _MAX_ROWS)),
        "nullspace_seasonal": NullSpace(rows=min(max(seasonal, 3), _MAX_ROWS), lag=lag),
    }


class _Profile(Method):
    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return max(100, round(6 * min(seasons, default=0))), "six seasons"

    def _fit(self, panel: Panel) -> Predictor:
        short, long = whole_periods(panel.seasons, panel.length, constants.PROFILE_CYCLES)
        panel = panel.recent(max(_LEAST_PROFILE_HISTORY, _PROFILE_HISTORY_IN_CYCLES * long))
        scale, standard = Scale.of(panel.values, True, constants.PROFILE_LIFT)
        return bounded(panel, fit_profile(standard, short, long), scale)


@saved("Sparse")
@dataclass(frozen=True)
class _Sparse(Method):
    """Stands in for the members where a series is often zero."""

    @property
    def name(self) -> str:
        return "Auto"

    @property
    def _is_sparse(self) -> bool:
        return True

    def _fit(self, panel: Panel) -> Predictor:
        rate = fit_rate(panel.values, *whole_periods(panel.seasons, min(panel.length, 8192), 3))
        return WithDetails(rate, {"weights": {"sparse": np.ones(len(panel.values))}})
