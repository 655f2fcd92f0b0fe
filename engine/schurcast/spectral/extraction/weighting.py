"""How `extract` weights the samples: by their errors, with a jitter, or by a fitted covariance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from schurcast.backend import Grid, to_host
from schurcast.backend.selection import cpu_backend
from schurcast.data.curves import Curves
from schurcast.spectral.core.grids import Grids
from schurcast.spectral.core.noise_model import NORMAL_80, NoiseModel, fit_noise
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.correlated.fitting import FittedNoise, fit_with_outliers
from schurcast.spectral.correlated.likelihood import NoiseSamples
from schurcast.spectral.correlated.spectrum import Whitened
from schurcast.spectral.extraction.joint import JointFit
from schurcast.types import Floats

NoiseChoice: TypeAlias = Literal["auto", "stated", "fitted", "correlated"]

# In ln(likelihood), by which a jitter must beat scaled errors: about the 5% level of its test.
_GAIN = 2.0
_GAIN_PER_BAND = 2.0
_MATERIAL = 0.02  # the variance of the weights' logarithmic change that is worth a new search
_SUBSAMPLE = 50_000  # enough for a median


@dataclass(frozen=True)
class Weighting:
    """One series with its model projected out, under one covariance."""

    stated: Curves
    projection: Projection  # weighted by the white part of the noise
    fits_jitter: bool = True
    points: NoiseModel | None = None  # the outliers, and any jitter that was fitted alone
    inflation: Floats | None = None  # of the outliers' variances
    noise: FittedNoise | None = None  # if the noise is correlated, as is the next
    whitened: Whitened | None = None

    @classmethod
    def as_stated(cls, setup: Setup, fits_jitter: bool = True) -> "Weighting":
        return cls(setup.data.curves, setup.project(), fits_jitter)

    @property
    def rows(self) -> Floats:
        """The orthonormal model, then the data's residual of unit length."""
        return (self.whitened or self.projection).rows

    @property
    def scale(self) -> float:
        """The data's units in those of `rows`."""
        return float((self.whitened or self.projection).scale[0])

    @property
    def weight(self) -> Floats:
        return self.projection.rows[0]

    @cached_property
    def samples(self) -> NoiseSamples:
        """What a fit of the noise starts from."""
        samples = NoiseSamples.of(self.stated, self.fits_jitter)
        return samples if self.inflation is None else samples.inflated(self.inflation)

    def whiten(self, rows: Floats) -> Floats:
        if self.whitened is None:
            return rows * self.weight
        return self.whitened.factor.apply(cpu_backend(), rows)

    def weighted_residual(self, fit: JointFit) -> Floats:
        """What the fit leaves under `weight` alone, in the units of `rows`."""
        if self.whitened is None:
            return to_host(fit.residual)
        projection = self.projection
        waves = cpu_backend().synthesize(self.stated.time, fit.frequency, fit.coefficients)
        residual = projection.rows[-1] * (projection.scale[0] / self.scale) - waves * self.weight
        return residual - projection.rows[:-1] @ residual @ projection.rows[:-1]

    def residual(self, fit: JointFit) -> Floats:
        """In the data's units."""
        return self.weighted_residual(fit) * self.scale / self.weight


def with_jitter(
    setup: Setup, present: Weighting, fit: JointFit, grid: Grid, always: bool
) -> Weighting:
    """Under the jitter and outliers of the fit's residual, where they are called for.

    If that changes no weight materially, the result keeps the present projection.
    """
    stated = setup.data.error
    residual = present.residual(fit)
    points = _noise_called_for(setup, residual, fit.dof, grid, always)
    is_diagonal = present.whitened is None
    if points is None:
        return present if is_diagonal and present.points is None else Weighting.as_stated(setup)
    error = points.errors(stated, residual)
    if is_diagonal and present.points is not None and not _differ(present.weight, error):
        return replace(present, points=points)
    inflation = None
    if points.is_outlier.any():
        inflation = (error / points.errors(stated, np.zeros(len(error)))) ** 2
    return Weighting(present.stated, setup.project(error=error), points=points, inflation=inflation)


def with_covariance(
    setup: Setup, present: Weighting, fit: JointFit, model: Floats, grid: Grid, always: bool
) -> Weighting | None:
    """Under the correlated noise and outliers of the fit's residual; None if it is white.

    model: the columns without the mean that the likelihood is restricted to. They may be fewer than
    the fit's.
    """
    stated = present.stated
    rest = project_model(replace(stated, value=present.residual(fit)), list(model))
    held = max(int(rest.dof[0]) - fit.dof, 0)
    noise, points, _ = fit_with_outliers(cpu_backend(), rest, Grids.single(grid), held)
    if not (always or noise.models.is_red[0]):
        return None
    projection = setup.project(error=np.sqrt(noise.covariance.white) * noise.sigma)
    return Weighting(
        stated=stated,
        projection=projection,
        points=points,
        inflation=np.where(noise.samples.is_copy, 1.0, noise.samples.share),
        noise=noise,
        whitened=Whitened.of(projection, noise.factor),
    )


def _noise_called_for(
    setup: Setup, residual: Floats, dof: int, grid: Grid, always: bool
) -> NoiseModel | None:
    """The fitted noise, if there are outliers or the stated errors are out of proportion."""
    data = setup.data
    if not residual.any():
        return None
    if not always and data.error is None and data.band is None and not _may_have_outliers(residual):
        return None
    noise = fit_noise(data.curves, residual, np.array([dof]), Grids.single(grid))
    if always or noise.is_outlier.any():
        return noise
    # The rival of a jitter is the stated errors times one factor.
    unit = np.abs(residual).max()
    stated = np.ones(len(residual)) if data.error is None else data.error / data.error.max()
    scaled = stated * np.sqrt(np.mean((residual / unit / stated) ** 2))

    def log_likelihood(error: Floats) -> float:
        return -float(np.sum(np.log(error) + 0.5 * (residual / unit / error) ** 2))

    gain = log_likelihood(noise.errors(data.error, residual) / unit) - log_likelihood(scaled)
    return noise if gain > _GAIN + _GAIN_PER_BAND * max(1, len(data.bands)) else None


def _differ(weight: Floats, error: Floats) -> bool:
    """Whether these errors would give materially other weights, or take one sample's away."""
    change = np.log(weight * error)
    change -= np.median(change[:: 1 + len(change) // _SUBSAMPLE])
    return bool(change.var() > _MATERIAL or np.abs(change).max() > 1)


def _may_have_outliers(residual: Floats) -> bool:
    """A cheap and slightly looser form of `fit_noise`'s test, which spares a long record that."""
    some = residual[:: 1 + len(residual) // _SUBSAMPLE]
    centre = np.median(some)
    scale = np.quantile(np.abs(some - centre), 0.8) / NORMAL_80
    farthest = max(residual.max() - centre, centre - residual.min())
    return bool(farthest > 0.95 * scale * np.sqrt(2 * np.log(100 * len(residual))))
