"""Sinusoids on a trend: the first paper's expansion, and a form that is built to forecast."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal, cast

import numpy as np

from schurcast.backend import to_host
from schurcast.data.checks import one_of, real_number, whole_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.methods.harmonic.expansion import (
    NAMED_BASIS,
    PAPER_BASIS,
    BasisFunction,
    Expansion,
    fit_expansions,
)
from schurcast.forecasting.methods.harmonic.regression import RESIDUALS, fit_harmonics, regress
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import Predictor, Stacked, Sum, WithDetails
from schurcast.forecasting.numerics.scaling import fit_rescaled
from schurcast.forecasting.pipeline.exhibit import Exhibit
from schurcast.forecasting.preparation.prepare import Scope
from schurcast.plotting.papers import plot_expansion
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.extraction.extract import find_frequencies
from schurcast.types import Array, FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_HARMONICS = 100  # of one season
_SMALLEST_STEP = 1e-7  # it gives 31 million candidates
# These are choices, and are not tuned.
_LEAST_HISTORY = 4096  # samples, as is the next
_AMPLE_HISTORY = 20_000
_MIN_SAMPLES = 8
_FURTHER_FREQUENCIES = 20
_SPARE_SAMPLES = 16  # beyond the seasons' coefficients, for a search of further frequencies
_MIN_CYCLES = 2.5  # of such a frequency within the data; a slower one is trend
_RESOLVED = 0.7  # cycles within the data by which two seasons' harmonics must differ
_ROUNDING = 1e-10  # of standardised values


class ExpansionExhibit(Exhibit["Harmonic"]):
    NAMES = ("basis", "relative_residuals")

    @cached_property
    def _expansion(self) -> Expansion:
        if isinstance(self.predictor, Stacked):
            return cast(Expansion, self.predictor.rows[self.position])
        return self.method._fit_published(self.panel)[0]

    @property
    def basis(self) -> tuple[BasisFunction, ...]:
        return self._expansion.basis

    @cached_property
    def relative_residuals(self) -> Floats:
        # Equation 16: column j takes b_j^2 s_j off |r|^2, where a = G b and s is D's diagonal.
        expansion = self._expansion
        b = np.linalg.solve(expansion.g, expansion.coefficients)
        total = np.sum((self.values / expansion.size) ** 2) or 1.0
        return np.sqrt(np.maximum(1 - np.cumsum(b**2 * expansion.d) / total, 0)) * self.values.any()

    def plot(self, path: FilePath | None, title: str | None) -> Figure:
        expansion, samples, count = self._expansion, len(self.values), len(self.basis)
        # The paper forecasts up to a third as far as it fits.
        steps = np.arange(1.0 - samples, samples // 3 + 1)
        curve = to_host(expansion.predict(Horizon(steps, self.backend)))[0]
        omega, pair = np.unique(expansion.omega, return_inverse=True)
        squares = np.bincount(pair, expansion.coefficients[count:] ** 2)
        return plot_expansion(
            values=self.values,
            curve=curve,
            omega=omega,
            amplitude=expansion.size * np.sqrt(squares),
            relative_residuals=self.relative_residuals,
            tol=self.method.tol,
            path=path,
            title=title,
        )


@saved("Harmonic")
@dataclass(frozen=True, kw_only=True)
class Harmonic(Method):
    """Sinusoids at the seasons' harmonics and wherever else the scan finds them.

    Its model reports `frequency`. It takes outside regressors and uneven times.

    Args:
        max_components: The most frequencies to search for; by default 20, or for the paper's form
            as many as it takes.
        residual: How the residual is continued: as an autoregression around a damped line
            ("stationary"), of its differences ("integrated"), or by their mean with exponential
            smoothing ("mixed").
        logarithm: Whether positive data are taken as logarithms; by default where that fits better.
        step: The paper's grid spacing, in radians per sample. It selects the paper's form.
        tol: The paper's form stops at this |residual| / |data|.
        basis: The paper's first columns: "constant", "linear", "exponential", or functions of
            u = t / N.
    """

    _exhibit: ClassVar = ExpansionExhibit

    max_components: int | None = None
    residual: Literal["mixed", "stationary", "integrated"] = "mixed"
    logarithm: bool | None = None
    step: float | None = None
    tol: float = 0.01
    basis: tuple[BasisFunction, ...] = PAPER_BASIS

    def __post_init__(self) -> None:
        if self.max_components is not None:
            whole_number(self.max_components, "max_components", 0)
        one_of(self.residual, "residual", RESIDUALS)
        if self.step is not None:
            real_number(self.step, "step", _SMALLEST_STEP, math.pi)
        real_number(self.tol, "tol", 0, 1, above=True)
        if not isinstance(self.basis, list | tuple):
            raise InputError(f"basis is {self.basis!r}; give a list of names or functions.")
        object.__setattr__(self, "basis", tuple(self.basis))
        for function in self.basis:
            if not callable(function):
                one_of(function, "A basis function", NAMED_BASIS)
        if self.step is None:
            self._warn_if_set("tol", "basis", because="only Harmonic.paper has them")
        else:
            self._warn_if_set("residual", "logarithm", because="step= selects the published form")

    @classmethod
    def paper(
        cls,
        step: float = 1e-3,
        tol: float = 0.01,
        *,
        basis: Sequence[BasisFunction] = PAPER_BASIS,
        max_components: int | None = None,
    ) -> Harmonic:
        """Greedy selection on a fixed grid, as Filelis-Papadopoulos et al. (2021) published it.

        Its model also reports `omega`, `coefficients`, `G` and `D`; `basis`, the functions that
        it took; and `relative_residuals`, |residual| / |data| after each column. It offers `refit`
        and `plot`.

        Args:
            step: The grid's spacing, in radians per sample.
            tol: The search stops when the residual's norm over the data's falls below this.
            basis: The first columns: "constant", "linear", "exponential", or functions of t / N.
                Any but the default are taken in order, and only until `tol` is met.
            max_components: The most frequencies to add; by default as many as `tol` takes.

        Returns:
            The method, ready to `fit`.
        """
        return cls(
            step=step,
            tol=tol,
            basis=cast(tuple[BasisFunction, ...], basis),
            max_components=max_components,
        )

    @property
    def _takes_regressors(self) -> bool:
        return self.step is None

    @property
    def _scope(self) -> Scope:
        return "regressors" if self._takes_regressors else "gaps"

    @property
    def _is_published(self) -> bool:
        return self.step is not None

    @property
    def _uses_seasons(self) -> bool:
        return self.step is None

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        if self.step is not None:
            return len(self.basis) + 2, "its basis functions and one frequency"
        period = min(seasons, default=0)
        if 2 * period > _MIN_SAMPLES:
            return math.ceil(2 * period), f"two seasons of {period:g}"
        return _MIN_SAMPLES, "a trend"

    def _fit_published(self, panel: Panel) -> tuple[Expansion, ...]:
        assert self.step is not None
        return fit_expansions(
            panel.backend,
            panel.values,
            basis=self.basis,
            step=self.step,
            tol=self.tol,
            max_frequencies=panel.length if self.max_components is None else self.max_components,
        )

    def _fit(self, panel: Panel) -> Predictor:
        if self.step is not None:
            return Stacked(self._fit_published(panel))
        panel = useful_history(panel)
        if panel.given is not None:  # with uneven times; the guard must not bound their effect
            effect = regress(panel, seasonal_frequencies(panel)).parts[-1]
            rest = panel.values - effect.predict(Horizon(panel.time, panel.backend, panel.given))
            return Sum((effect, self._fit(replace(panel, values=rest, given=None))))
        if self.max_components == 0 and self.logarithm is not None:
            return self._fit_on_scale(panel, self.logarithm)[0]
        alone = (panel.with_values(panel.values[i : i + 1]) for i in range(len(panel.values)))
        return Stacked(tuple(map(self._fit_one, alone)))

    def _fit_one(self, panel: Panel) -> Predictor:
        if self.logarithm is not None or float(panel.values.min()) <= 0:
            return self._fit_on_scale(panel, bool(self.logarithm))[0]
        fits = [self._fit_on_scale(panel, logarithm) for logarithm in (True, False)]
        return min(fits, key=lambda fit: float(fit[1][0]))[0]

    def _fit_on_scale(self, panel: Panel, logarithm: bool) -> tuple[Predictor, Array]:
        """The fit, and each series' Bayesian information criterion on the data's own scale."""
        xp = panel.backend.xp
        criteria = []

        def fit(scaled: Panel) -> Predictor:
            frequency = seasonal_frequencies(scaled)
            if self.max_components != 0:
                frequency = np.append(frequency, self._further_frequencies(scaled, frequency))
            predictor, criterion = fit_harmonics(scaled, frequency, self.residual)
            criteria.append(criterion)
            return WithDetails(predictor, {"frequency": [frequency] * len(criterion)})

        fitted = fit_rescaled(panel, logarithm, fit)
        # The Jacobian dy/dz carries the likelihood of the rescaled values z over to the data y.
        scale = fitted.scale
        slope = scale.spread * xp.where(scale.is_log, panel.values / scale.size + scale.lift, 1.0)
        return fitted, criteria[0] + 2 * xp.log(slope).sum(axis=1)

    def _further_frequencies(self, panel: Panel, known: Floats) -> Floats:
        """Those of one series. A short filter flattens red noise, and moves no frequency."""
        time = panel.time
        span = -time[0]
        if panel.length < 2 * len(known) + _SPARE_SAMPLES:
            return np.empty(0)
        rest = regress(panel, known).rest[0]
        if panel.uneven_time is None:
            # r[t] - phi r[t - 1], with phi the correlation of neighbours.
            memory = max(0.0, float(rest[1:] @ rest[:-1]) / (float(rest @ rest) + 1e-300))
            time = time[1:]
            rest = rest[1:] - memory * rest[:-1]
        if float(abs(rest).max()) < _ROUNDING:
            return np.empty(0)
        most = _FURTHER_FREQUENCIES if self.max_components is None else self.max_components
        found = find_frequencies(time, rest, Limits(_MIN_CYCLES / span, 0.5), most, panel.backend)
        # What lies beside a harmonic is that harmonic changing, and cannot be continued.
        return found[(np.abs(found[:, None] - known) * span > 1).all(axis=1)]


def useful_history(panel: Panel) -> Panel:
    """Twelve of the longest season, or as few as three of one that is very long."""
    longest = max(panel.seasons, default=0)
    return panel.recent(max(_LEAST_HISTORY, min(12 * longest, max(3 * longest, _AMPLE_HISTORY))))


def seasonal_frequencies(panel: Panel) -> Floats:
    """The harmonics of each season that the data cover, as far as they can be told apart."""
    span = 1 - panel.time[0]
    frequency = np.empty(0)
    for season in panel.seasons:
        if 2 * season <= span or (season <= span and len(frequency) == 0):
            new = np.arange(1, min(math.floor(season / 2), _MAX_HARMONICS) + 1) / season
            frequency = np.append(
                frequency, new[(np.abs(new[:, None] - frequency) * span > _RESOLVED).all(1)]
            )
    # Their coefficients may use up half of the samples.
    return frequency[: panel.length // 4 + 1]
