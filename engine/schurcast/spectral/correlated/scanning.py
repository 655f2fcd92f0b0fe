"""The peaks of a batch under correlated noise, which is fitted together with the best of them."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from schurcast.backend import Grid, ScanKernels
from schurcast.spectral.core.grids import Grids, GridSlices
from schurcast.spectral.core.noise_model import BandPeaks, band_peaks, wave_columns
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.refinement import (
    Maxima,
    best_maxima,
    highest_bins,
    least_share,
    max_candidates,
    refine_maxima,
)
from schurcast.spectral.core.significance import false_alarm, power_at
from schurcast.spectral.correlated.fitting import (
    FittedNoise,
    fit_with_outliers,
    tested_dof,
    weigh_peak,
)
from schurcast.spectral.correlated.likelihood import NoiseSamples
from schurcast.spectral.correlated.spectrum import Scorer, Whitened, unweighted
from schurcast.types import Array, Floats, Integers

SIGNIFICANT = 0.01  # the false alarm below which a peak counts as a signal
_SAME_PEAK = 0.25  # in peak widths

# A grid for each series; or ascending frequencies, for a batch of one.
Frequencies: TypeAlias = Grids | Floats


@dataclass(frozen=True)
class CorrelatedScan:
    """A batch under its fitted noise. The arrays have one entry per series."""

    noise: FittedNoise
    whitened: Whitened
    frequencies: Frequencies
    nterms: int
    span: Floats
    dof: Integers
    trials: Floats  # the independent frequencies in the range
    best_false_alarm: Floats
    band_peaks: BandPeaks | None  # those that the noise was fitted with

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
        rows = unweighted(projection)
        dof = projection.dof
        trials = (grids.fmax - grids.fmin) * projection.effective_span
        noise = fit_with_outliers(backend, projection, NoiseSamples.of(curves), grids)
        samples = noise.samples
        whitened = Whitened.of(projection, noise.factor)

        def weigh(waves: list[Floats], is_tested: Array) -> tuple[Floats, Array]:
            return weigh_peak(backend, samples, rows, waves, dof * is_tested, trials, noise.models)

        # Noise that is fitted without a strong line absorbs it, so the white scan proposes too.
        first = _maxima(backend, whitened, frequencies, nterms, 1).frequency[:, 0]
        chance, with_peak = weigh(
            wave_columns(curves, np.nan_to_num(first), nterms), first == first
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
                is_better = is_likelier | (rival_chance < np.minimum(chance, SIGNIFICANT))
                chance = np.where(is_better, rival_chance, chance)
                with_peak = with_peak.replaced(is_better, rival_noise)
                fitted[is_better] = len(waves)
        if in_bands is not None:
            in_bands.frequency[~is_better] = np.nan

        if (is_signal := chance < SIGNIFICANT).any():
            sigma = projection.scale * np.sqrt(with_peak.chi_square / np.maximum(dof - fitted, 1))
            noise = FittedNoise(
                backend=backend,
                samples=samples,
                models=noise.models.replaced(is_signal, with_peak),
                sigma=np.where(is_signal, sigma, noise.sigma),
                far_points=noise.far_points,
            )
            whitened = Whitened.of(projection, noise.factor)
        return cls(
            noise=noise,
            whitened=whitened,
            frequencies=frequencies,
            nterms=nterms,
            span=curves.span,
            dof=dof,
            trials=trials,
            best_false_alarm=chance,
            band_peaks=in_bands,
        )

    def scorer(self, backend: ScanKernels) -> Scorer:
        return Scorer(backend, self.whitened, self.nterms)

    def maxima(self, backend: ScanKernels, top: int) -> Maxima:
        return _maxima(backend, self.whitened, self.frequencies, self.nterms, top)

    def false_alarm(self, maxima: Maxima) -> Floats:
        """(series, top). Only the best peak had the noise fitted with it; none is less likely."""
        dof = tested_dof(self.dof, self.nterms)
        chance = false_alarm(maxima.power, dof[:, None], self.trials[:, None], self.nterms)
        chance[:, :1] *= 0.0
        return np.maximum(chance, self.best_false_alarm[:, None])

    def frequency_err(self, maxima: Maxima) -> Floats:
        # The chi-square rises by the noise variance at one standard error from its minimum.
        variance = (1 - maxima.power) / np.maximum(self.dof - 2 * self.nterms - 1, 1)[:, None]
        error = np.sqrt(2 * variance / np.maximum(maxima.curvature, 1e-300))
        return np.minimum(error, (np.maximum(self.trials, 1) / self.span)[:, None])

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
    exact = scorer.as_backend()
    power = np.nan_to_num(table[3])
    return refine_maxima(exact, scorer.batch, table[:3], power, width[:, None], nterms, top)


def _on_grid(scorer: Scorer, grid: Grid, width: float, top: int, most: int) -> Floats:
    """The candidates of `_maxima`, from parts of the grid that overlap by a bin on each side."""
    share = float(least_share(np.array(grid.df), np.array(width)))
    parts = []
    for first in range(0, grid.bins, scorer.step - 2):
        stop = min(first + scorer.step - 2, grid.bins)
        low = max(first - 1, 0)
        power = scorer.on_grid(Grid(grid.at(low), grid.df, min(stop + 1, grid.bins) - low))
        bins, heights = highest_bins(power, most, top + 2 * (stop - first < grid.bins), share)
        bins += low
        places = np.clip(bins + np.array([[-1], [0], [1]]), 0, grid.bins - 1)
        parts.append(np.vstack([grid.at(places), heights])[:, (bins >= first) & (bins < stop)])
    table = np.hstack(parts)
    return table[:, np.argsort(-table[3], kind="stable")[:most]]
