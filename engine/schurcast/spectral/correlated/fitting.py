"""The noise of a batch of series, with its outliers; and the test of a peak against such noise."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from schurcast.backend import ScanKernels
from schurcast.backend.selection import cpu_backend
from schurcast.spectral.core.grids import Grids
from schurcast.spectral.core.noise_model import (
    BandSegments,
    NoiseModel,
    far_limit,
    robust_scale,
    sort_far_points,
)
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.significance import false_alarm
from schurcast.spectral.correlated.likelihood import NoiseModels, NoiseSamples, fit_models
from schurcast.spectral.correlated.spectrum import Whitened, unweighted
from schurcast.spectral.correlated.whitening import Covariance, Factor
from schurcast.types import Floats, Integers

NOISE_COLUMNS = ("white", "power_law", "power_law_time", "power_law_slope", "smooth", "smooth_time")
_OUTLIER_ROUNDS = 3  # an outlier may hide another
# Fitting the noise costs a test this many degrees of freedom, and each line's false alarm is raised
# by this power of its doubt. Both are empirical; bench/calibration.py checks them.
NOISE_DOF = 4
DOUBT_POWER = 1.5
_HARMONIC_TRIALS = 1.5  # three orders, each with a tolerance of half a peak's width


@dataclass(frozen=True)
class FittedNoise:
    """A covariance for each series of a batch: sigma^2 times that of its model."""

    samples: NoiseSamples
    models: NoiseModels
    sigma: Floats  # (series,), in the data's units
    covariance: Covariance
    factor: Factor

    @classmethod
    def of(
        cls, backend: ScanKernels, samples: NoiseSamples, models: NoiseModels, sigma: Floats
    ) -> "FittedNoise":
        terms = models.terms(samples.span, samples.shortest)
        covariance = Covariance(samples.segments, samples.time, samples.white(models), terms)
        return cls(samples, models, sigma, covariance, covariance.factor(backend))

    def columns(self) -> dict[str, Floats]:
        """The numbers of `Noise` for each series, in the order of NOISE_COLUMNS."""
        *rungs, smooth = self.covariance.terms
        power_law = np.array([term.variance for term in rungs]).sum(axis=0)
        white = self.samples.segments.quantile(self.covariance.white, 0.5)
        return {
            "white": self.sigma * np.sqrt(white),
            "power_law": self.sigma * np.sqrt(power_law),
            "power_law_time": np.where(power_law > 0, 1 / rungs[0].rate, np.nan),
            "power_law_slope": np.where(power_law > 0, self.models.slope, np.nan),
            "smooth": self.sigma * np.sqrt(smooth.variance),
            "smooth_time": np.where(smooth.variance > 0, 1 / smooth.rate, np.nan),
        }


class RobustFit(NamedTuple):
    noise: FittedNoise
    points: NoiseModel  # the outliers and the other far points
    projection: Projection  # under the stated errors, but for the outliers'


def fit_with_outliers(
    backend: ScanKernels, projection: Projection, grids: Grids, held: int = 0
) -> RobustFit:
    """The noise of what the model leaves. `held`: parameters that were fitted and taken off."""
    curves = projection.curves
    samples = NoiseSamples.of(curves)
    dof = np.maximum(projection.dof - held, 1)
    is_open = np.ones(len(curves), dtype=bool)
    is_outlier = np.zeros(len(curves.time), dtype=bool)
    models = None
    for attempt in range(_OUTLIER_ROUNDS + 1):
        rows = unweighted(projection)
        latest = fit_models(backend, samples, rows, len(rows) - 1, dof * is_open).models
        models = latest if models is None else models.replaced(is_open, latest)
        sigma = projection.scale * np.sqrt(models.chi_square / samples.usable(dof))
        noise = FittedNoise.of(backend, samples, models, sigma)
        points, inflation = _outliers(projection, noise, dof, grids)
        is_open = curves.segments.sum(points.is_outlier) > 0
        if attempt == _OUTLIER_ROUNDS or not is_open.any():
            break
        is_outlier |= points.is_outlier
        samples = samples.inflated(inflation)
        # A wild value has pulled the model along, which would leave the others no digits.
        error = np.sqrt(samples.share)
        if curves.error is not None:
            error *= np.where(curves.error > 0, curves.error, 1.0)
        reweighted = project_model(replace(curves, error=error), list(rows[1:-1]))
        projection = replace(reweighted, curves=curves)
    return RobustFit(noise, points._replace(is_outlier=is_outlier), projection)


def _outliers(
    projection: Projection, noise: FittedNoise, dof: Integers, grids: Grids
) -> tuple[NoiseModel, Floats]:
    """The far samples; and factors on the white variances, with which an outlier adds 1 to chi^2.

    (Q r)[i] / Q[i, i] is sample i less its prediction from all others, of the variance 1 / Q[i, i].
    """
    curves = projection.curves
    segments = curves.segments
    whitened = Whitened.of(projection, noise.factor)
    pull = whitened.factor.apply(cpu_backend(), whitened.rows[-1], transposed=True)
    precision = whitened.factor.precision(diagonals=1)[0]
    bands = BandSegments(curves)
    deviation = pull / np.sqrt(precision)
    is_copy = noise.samples.is_copy
    deviation = deviation[np.maximum.accumulate(np.arange(len(is_copy)) * ~is_copy)]
    deviation -= bands.median(deviation)
    scale = bands.pooled(robust_scale, deviation)
    sigmas = np.abs(deviation) / np.where(scale > 0, scale, np.inf)
    is_far = (sigmas > far_limit(segments, dof)) & ~is_copy
    # Under red noise an outlier also spoils its neighbours' predictions.
    is_joined = np.ones(len(sigmas), dtype=bool) & segments.expand(noise.models.is_red)
    is_joined[segments.starts] = False
    is_far[1:] &= ~(is_joined[1:] & (sigmas[:-1] >= sigmas[1:]))
    is_far[:-1] &= ~(is_joined[1:] & (sigmas[1:] > sigmas[:-1]))
    found = sort_far_points(curves, projection.residual(), is_far, grids)
    white = noise.covariance.white * segments.expand(whitened.norm**2)
    return found, np.where(found.is_outlier, 1 + sigmas**2 / (precision * white), 1.0)


class PeakTest(NamedTuple):
    """One entry per series."""

    false_alarm: Floats
    noise: NoiseModels  # fitted with the peak


def weigh_peak(
    backend: ScanKernels,
    samples: NoiseSamples,
    rows: Floats,
    waves: list[Floats],
    dof: Integers,
    trials: Floats,
    without: NoiseModels,
) -> PeakTest:
    """Fits the noise with a peak's columns, since noise that is fitted without them absorbs it.

    rows: the model and the data. dof: 0 to skip a series. without: the noise fitted to `rows`.
    """
    model = len(rows) - 1
    tested = np.vstack([rows[:-1], waves, rows[-1]])
    with_peak = fit_models(backend, samples, tested, model, dof, [without]).models
    again = fit_models(backend, samples, rows, model, dof, [with_peak], searches=False)
    gain = (np.minimum(without.deviance, again.models.deviance) - with_peak.deviance) / 2
    fixed_gain = (again.start_deviances[:, 0] - with_peak.deviance) / 2
    chance = peak_false_alarm(gain, fixed_gain, samples.usable(dof), trials, len(waves) // 2)
    return PeakTest(np.where(dof > 0, chance, 1.0), with_peak)


def peak_false_alarm(
    gain: Floats, fixed_gain: Floats, dof: Floats | Integers, trials: Floats, nterms: int
) -> Floats:
    """That of the power which would gain as much in white noise, raised by the doubt.

    gain: in ln(likelihood), with the noise fitted for either hypothesis. fixed_gain: under the
    noise that was fitted with the peak. Their ratio is the doubt about the noise.
    """
    gain = np.maximum(gain, 1e-9)
    power = -np.expm1(-2 * gain / np.maximum(dof, 1))
    doubt = np.maximum(fixed_gain / gain, 1.0)
    chance = false_alarm(power, tested_dof(dof, nterms), trials, nterms)
    return np.minimum(chance * doubt**DOUBT_POWER, 1.0)


def group_false_alarm(
    gain: float, dof: float, trials: Floats, harmonics: int, fixed_gain: float | None
) -> float:
    """The expected number of groups of lines that gain as much in noise.

    Each line was sought among its `trials`, but for further `harmonics` of them. For one line this
    is the tail of `peak_false_alarm`. Without `fixed_gain`, the noise is taken as known.
    """
    count = len(trials) + harmonics
    gain = max(gain, 1e-9)
    height = max(1.0, -math.expm1(-2 * gain / dof) * dof / 2)
    # The beta distribution's tail at fixed frequencies, which each line's three parameters shorten.
    left = dof - 3 * count - (0 if fixed_gain is None else NOISE_DOF - 1)
    tail = -gain * max(left, 0.5) / dof + (count - 1) * math.log(height) - math.lgamma(count)
    # Rice's count of each line's peaks. The order of the lines that were sought does not matter.
    all_trials = np.append(trials, np.full(harmonics, _HARMONIC_TRIALS))
    peaks = np.log1p(all_trials * math.sqrt(height / count)).sum() - math.lgamma(len(trials) + 1)
    doubt = DOUBT_POWER * max(len(trials), 1) * math.log(max((fixed_gain or 0) / gain, 1.0))
    return math.exp(min(tail + peaks + doubt, 700))


def tested_dof(dof: Floats | Integers, nterms: int) -> Floats:
    return np.maximum(dof - NOISE_DOF, 2 * nterms + 0.5)
