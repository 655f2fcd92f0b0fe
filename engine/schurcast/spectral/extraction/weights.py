"""The weights that `extract` fits with, which follow the residuals as lines are found."""

import numpy as np

from schurcast.backend.batch import Grid
from schurcast.spectral.core.grids import Grids
from schurcast.spectral.core.noise_model import NoiseModel, fit_noise
from schurcast.spectral.core.setup import Setup
from schurcast.types import Floats

_GAIN, _GAIN_PER_BAND = 2.0, 2.0  # in ln(likelihood), by which a jitter must beat scaled errors
_MATERIAL = 0.02  # the weighted variance of the weights' logarithmic change
_SUBSAMPLE = 50_000


def noise_called_for(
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
    unit = np.abs(residual).max()
    stated = np.ones(len(residual)) if data.error is None else data.error / data.error.max()
    scaled = stated * np.sqrt(np.mean((residual / unit / stated) ** 2))

    def log_likelihood(error: Floats) -> float:
        return -float(np.sum(np.log(error) + 0.5 * (residual / unit / error) ** 2))

    gain = log_likelihood(noise.errors(data.error, residual) / unit) - log_likelihood(scaled)
    return noise if gain > _GAIN + _GAIN_PER_BAND * max(1, len(data.bands)) else None


def differ(weight: Floats, error: Floats | None) -> bool:
    """Whether these errors would give materially other weights, or take one sample's away."""
    change = np.log(weight) if error is None else np.log(weight * error)
    change -= np.median(change[:: 1 + len(change) // _SUBSAMPLE])
    return bool(change.var() > _MATERIAL or np.abs(change).max() > 1)


def _may_have_outliers(residual: Floats) -> bool:
    """A cheap test that spares a long record the full fit."""
    some = residual[:: 1 + len(residual) // _SUBSAMPLE]
    centre = np.median(some)
    scale = np.quantile(np.abs(some - centre), 0.8) / 1.2816
    farthest = max(residual.max() - centre, centre - residual.min())
    return bool(farthest > 0.95 * scale * np.sqrt(2 * np.log(100 * len(residual))))
