"""The peaks of a batch under correlated noise, which is fitted together with the best of them."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from schurcast.backend import Grid, ScanKernels
from schurcast.backend.selection import cpu_backend
from schurcast.backend.series_constants import RULES
from schurcast.spectral.core.assessment import Assessment, Ranges, assess, is_trend
from schurcast.spectral.core.cadence import Cadence
from schurcast.spectral.core.grids import Grids, GridSlices
from schurcast.spectral.core.noise_model import NoiseModel, band_peaks, wave_columns
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.refinement import (
    Maxima,
    best_maxima,
    highest_bins,
    least_share,
    max_candidates,
    refine_scored,
)
from schurcast.spectral.core.significance import false_alarm, power_at
from schurcast.spectral.correlated.fitting import (
    FittedNoise,
    PeakTest,
    fit_with_outliers,
    tested_dof,
    weigh_peak,
)
from schurcast.spectral.correlated.spectrum import Scorer, Whitened, unweighted
from schurcast.types import Array, Floats

# In peak widths.
_SAME_PEAK = 0.25
_CURVATURE_STEP = 0.02

# A grid for each series; or ascending frequencies, for a batch of one.
Frequencies: TypeAlias = Grids | Floats


@dataclass(frozen=True)
class CorrelatedScan:
    """A batch under its fitted noise. The arrays have one entry per series."""

    noise: FittedNoise
    whitened: Whitened
    frequencies: Frequencies
    nterms: int
    projection: Projection  # under the stated errors, but for the outliers'
    trials: Floats  # the independent frequencies in the range
    best_false_alarm: Floats
    points: NoiseModel  # the outliers, the other far points, and any peaks in some bands only

    @classmethod
    def fit(
        cls,
        backend: ScanKernels,
        projection: Projection,
        grids: Grids,
        nterms: int,
        listed: Floats | None = None,
    ) -> "CorrelatedScan":
        """`projection` has the stated errors. With `listed`, `grids` only cover their range."""
        curves = projection.curves
        frequencies = grids if listed is None else listed
        noise, points, projection = fit_with_outliers(backend, projection, grids)
        rows = unweighted(projection)
        dof = projection.dof
        trials = (grids.fmax - grids.fmin) * projection.effective_span
        samples = noise.samples
        whitened = Whitened.of(projection, noise.factor)

        def weigh(waves: list[Floats], is_tested: Array) -> PeakTest:
            return weigh_peak(backend, samples, rows, waves, dof * is_tested, trials, noise.models)

        # Noise that is fitted without a strong line absorbs it, so the white scan proposes too.
        first = _maxima(backend, whitened, frequencies, nterms, 1).frequency[:, 0]
        chance, with_peak = weigh(
            wave_columns(curves, np.nan_to_num(first), nterms), ~np.isnan(first)
        )
        fitted = np.full(len(curves), 2 * nterms)
        rivals = []
        white = _white_peak(backend, projection, frequencies, nterms)
        is_other = np.abs(white - first) * nterms * curves.span > _SAME_PEAK
        rivals.append((wave_columns(curves, np.nan_to_num(white), nterms), is_other))
        in_bands = None
        if listed is None:
            error = np.sqrt(noise.covariance.white)
            in_bands = band_peaks(curves, projection.residual(), error, grids)
        if in_bands is not None:
            rivals.append((in_bands.columns(curves), ~np.isnan(in_bands.frequency)))
        for waves, is_tested in rivals:
            is_better = np.zeros(len(curves), dtype=bool)
            if is_tested.any():
                rival_chance, rival_noise = weigh(waves, is_tested)
                # Where both chances underflow, the likelihood decides.
                is_likelier = (rival_chance == 0) & (rival_noise.deviance < with_peak.deviance)
                is_better = is_likelier | (rival_chance < np.minimum(chance, RULES.SIGNIFICANT))
                chance = np.where(is_better, rival_chance, chance)
                with_peak = with_peak.replaced(is_better, rival_noise)
                fitted[is_better] = len(waves)
        if in_bands is not None:  # they were the last rivals
            in_bands.frequency[~is_better] = np.nan

        if (is_signal := chance < RULES.SIGNIFICANT).any():
            sigma = projection.scale * np.sqrt(
                with_peak.chi_square / np.maximum(samples.usable(dof) - fitted, 1)
            )
            models = noise.models.replaced(is_signal, with_peak)
            noise = FittedNoise.of(
                backend, samples, models, np.where(is_signal, sigma, noise.sigma)
            )
            whitened = Whitened.of(projection, noise.factor)
        return cls(
            noise=noise,
            whitened=whitened,
            frequencies=frequencies,
            nterms=nterms,
            projection=projection,
            trials=trials,
            best_false_alarm=chance,
            points=points._replace(band_peaks=in_bands),
        )

    @property
    def dof(self) -> Floats:
        return self.noise.samples.usable(self.projection.dof)

    @property
    def chi_square(self) -> float:
        """That of the model alone under the fitted noise, for a batch of one."""
        whitened = self.whitened
        return float(whitened.scale[0] * whitened.norm[0] / (self.noise.sigma[0] or 1.0)) ** 2

    def scorer(self, backend: ScanKernels) -> Scorer:
        return Scorer(backend, self.whitened, self.nterms)

    def maxima(self, backend: ScanKernels, top: int) -> Maxima:
        return _maxima(backend, self.whitened, self.frequencies, self.nterms, top)

    def assess(
        self, backend: ScanKernels, maxima: Maxima, ranges: Ranges, cadence: Cadence
    ) -> Assessment:
        projection = self.projection
        nterms = self.nterms
        score = self.scorer(backend).power
        peaks = assess(cpu_backend(), projection, maxima, ranges, cadence, nterms, score)
        # Only the best peak had the noise fitted with it, and no other is less likely in noise.
        dof = tested_dof(self.dof, nterms)
        chance = false_alarm(peaks.power, dof[:, None], self.trials[:, None], nterms)
        chance[:, :1] *= 0.0
        chance = np.maximum(chance, self.best_false_alarm[:, None])

        # The chi-square rises by the noise variance at one standard error from its minimum.
        span = projection.curves.span[:, None]
        step = _CURVATURE_STEP / (nterms * span)
        bend = 2 * peaks.power - score(peaks.frequency - step) - score(peaks.frequency + step)
        variance = (1 - peaks.power) / np.maximum(self.dof - 2 * nterms - 1, 1)[:, None]
        error = step * np.sqrt(2 * variance / np.maximum(bend, 1e-300))
        error = np.minimum(error, np.maximum(self.trials, 1)[:, None] / span)
        is_slow = is_trend(peaks.frequency[:, 0], error[:, 0], cadence.coverage)
        peaks.relation["is_trend"][:, 0] = is_slow & (chance[:, 0] <= RULES.SIGNIFICANT)
        return peaks._replace(false_alarm=chance, frequency_err=error, dof=dof)

    def power_level(self, probability: Floats, best_power: float) -> Floats:
        """For a batch of one. The best peak is above a level just if its false alarm is below."""
        dof = float(tested_dof(self.dof, self.nterms)[0])
        level = power_at(probability, dof, float(self.trials[0]), self.nterms)
        is_above = self.best_false_alarm[0] < probability
        return np.where(is_above, np.fmin(level, best_power), np.fmax(level, best_power))


def _white_peak(
    backend: ScanKernels, projection: Projection, frequencies: Frequencies, nterms: int
) -> Floats:
    if isinstance(frequencies, Grids):
        parts = GridSlices.whole(frequencies)
        return best_maxima(backend, projection, parts, nterms, 1).frequency[:, 0]
    if len(frequencies) == 0:
        return np.array([np.nan])
    listed = backend.to_device(frequencies)
    power = backend.listed_scores(projection.batch(backend), listed, nterms, False)
    return frequencies[None, int(power.argmax())]


def _maxima(
    backend: ScanKernels, whitened: Whitened, frequencies: Frequencies, nterms: int, top: int
) -> Maxima:
    """Each series has transforms of its own. Their highest bins are then refined together."""
    segments = whitened.factor.segments
    width = 1 / (nterms * (segments.last(whitened.time) - segments.first(whitened.time)))
    found = []
    for series, length in enumerate(segments.lengths.tolist()):
        scorer = Scorer(backend, whitened.of_series(series), nterms)
        most = max_candidates(top, length)
        if isinstance(frequencies, Grids):
            found.append(_on_grid(scorer, frequencies.of(series), width[series], top, most))
        else:
            power = scorer.listed(backend.to_device(frequencies[None]))[0]
            bins, heights = highest_bins(power, most, top, 0.0)
            places = np.clip(bins + np.array([[-1], [0], [1]]), 0, len(power) - 1)
            found.append(np.vstack([frequencies[places], heights]))
    # Rows: the frequencies before, at and after each candidate, and its power.
    table = np.full((4, len(found), max(top, *(part.shape[1] for part in found))), np.nan)
    for series, part in enumerate(found):
        table[:, series, : part.shape[1]] = part
    scorer = Scorer(backend, whitened, nterms)
    return refine_scored(scorer.power, table[:3], np.nan_to_num(table[3]), width[:, None], top)


def _on_grid(scorer: Scorer, grid: Grid, width: float, top: int, most: int) -> Floats:
    """The candidates of `_maxima`, from parts of the grid that overlap by a bin on each side."""
    share = float(least_share(np.array(grid.df), np.array(width)))
    parts = []
    for first in range(0, grid.bins, scorer.step - 2):
        stop = min(first + scorer.step - 2, grid.bins)
        low = max(first - 1, 0)
        power = scorer.on_grid(
            Grid(grid.fmin + low * grid.df, grid.df, min(stop + 1, grid.bins) - low)
        )
        bins, heights = highest_bins(power, most, top + 2 * (stop - first < grid.bins), share)
        bins += low
        places = np.clip(bins + np.array([[-1], [0], [1]]), 0, grid.bins - 1)
        parts.append(np.vstack([grid.at(places), heights])[:, (bins >= first) & (bins < stop)])
    table = np.hstack(parts)
    return table[:, np.argsort(-table[3], kind="stable")[:most]]
