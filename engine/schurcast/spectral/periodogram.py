"""The result of `scan`: a spectrum, its peaks, and what is doubtful about them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import (
    BackendRequest,
    Grid,
    ScanKernels,
    namespace,
    single_threaded_blas,
    to_host,
)
from schurcast.backend.arrays import device_of, using_device
from schurcast.backend.selection import cpu_backend, run_on_backend
from schurcast.backend.series_constants import RULES
from schurcast.data.checks import as_floats, refuse_where, whole_number
from schurcast.errors import InputError
from schurcast.notes import Note, warn_of
from schurcast.plotting.spectra import Samples, Spectrum, plot_scan
from schurcast.spectral.core.aliases import relation_note
from schurcast.spectral.core.assessment import Assessment, Ranges, assess
from schurcast.spectral.core.cadence import nyquist_alias
from schurcast.spectral.core.fourier import fourier_scores
from schurcast.spectral.core.grids import (
    Limits,
    misses_peaks,
)
from schurcast.spectral.core.peaks import Peaks, add_note, periods
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.refinement import (
    MAX_TOP,
    Maxima,
    highest_bins,
    least_share,
    max_candidates,
    refine_maxima,
    refine_scored,
)
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.core.significance import power_at
from schurcast.spectral.core.steadiness import is_unsteady
from schurcast.spectral.correlated.noise import Noise
from schurcast.spectral.correlated.scanning import CorrelatedScan
from schurcast.spectral.correlated.white_check import caution, fitted_false_alarm
from schurcast.spectral.sampling import Window
from schurcast.spectral.shared.spectra import normalised
from schurcast.types import (
    Array,
    FilePath,
    Floats,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COARSE_DF = "{--df} is wider than a peak ({width:.3g}), so the grid can miss one. Lower {--df}."
_COARSE_LIST = (
    "The steps of {--frequency} are wider than a peak ({width:.3g}), so they can miss one. List "
    "more frequencies, or give {--fmin} and {--fmax} in their place."
)
_TREND = Note(
    "The best peak makes less than one cycle, so it is a trend. Try {--given=linear} or "
    "{--given=quadratic}.",
    warns=True,
)
_AT_EDGE = Note(
    "The best peak is at the edge of the range, and its top may lie outside. Widen the range.",
    warns=True,
)
_NO_AMPLITUDE_LEVEL = Note(
    "Under correlated noise, the amplitude that noise reaches depends on the frequency. Use "
    "noise.amplitude(frequency) of this scan, or another {--normalization}."
)
_NEIGHBOURS = np.array([[-1], [0], [1]])

_Result = TypeVar("_Result")


class Frequencies(NamedTuple):
    grid: Grid | None  # None for a list that is not evenly spaced
    listed: Array | None
    top: float  # of the range asked for, which may lie up to a step beyond the grid


class Scan:
    """A spectrum: `power` at each `frequency`, from `fmin` to `fmax`.

    `df` is None for frequencies that are not evenly spaced. `left_out` counts the samples that
    were NaN or masked, and `backend` names the back end that did the work. `noise` is the fitted
    `Noise` under `noise="correlated"`, and otherwise None.
    """

    def __init__(
        self,
        setup: Setup,
        projection: Projection,
        frequencies: Frequencies,
        nterms: int,
        normalization: str,
        correlated: CorrelatedScan | None,
        backend: ScanKernels,
    ) -> None:
        self._setup = setup
        self._projection = projection
        self._grid, self._listed, self._top = frequencies
        self._correlated = correlated
        self.noise = None if correlated is None else Noise._of(correlated.noise, setup.data)
        if self.noise is not None:
            setup.note(self.noise._note(setup.data.axis.unit))
        self._backend_threads = backend.threads
        self._device = None if backend.xp is np else device_of(backend.xp.empty(0))
        # What is doubtful about the peaks is worked out when it is asked for, and `peaks` warns.
        setup.is_quiet = True
        self._notes_issued = len(setup.notes)
        self._remarks: list[str] | None = None
        self.nterms = nterms
        self.normalization = normalization
        self.backend = backend.name
        self.left_out = setup.data.left_out
        self.fmin, self.fmax = extent(self._grid, self._listed)
        self.df = None if self._grid is None else self._grid.df
        scores = self._scores(backend, normalization == "amplitude")
        self.power: Array = self._normalise(scores if setup.device is not None else to_host(scores))
        if self._listed is not None:
            self.power = self.power.reshape(self._listed.shape)

    @property
    def notes(self) -> tuple[str, ...]:
        """The fitted noise, and what is doubtful about the range or the best peak."""
        if self._remarks is None:
            self._run(partial(self._peaks, 1))
        return tuple(self._setup.notes)

    def __repr__(self) -> str:
        return (
            f"Scan({self.power.size:,} frequencies from {self.fmin:.6g} to {self.fmax:.6g}, "
            f"{len(self._setup.data.time):,} samples, backend={self.backend!r})"
        )

    @cached_property
    def frequency(self) -> Array:
        xp = namespace(self.power)
        with using_device(device_of(self.power)):
            if self._listed is not None:
                return xp.asarray(to_host(self._listed))
            assert self._grid is not None
            frequency = xp.arange(self._grid.bins, dtype=float)
            frequency *= self._grid.df
            frequency += self._grid.fmin
        return frequency

    def peaks(self, top: int = 5) -> Peaks:
        """Finds the highest distinct maxima, refined off the grid.

        Args:
            top: The number of peaks.

        Returns:
            The peaks, ranked by the drop in chi-square whatever the normalisation.
        """
        peaks = self._run(partial(self._peaks, whole_number(top, "top", most=MAX_TOP)))
        notes = self._setup.notes
        if len(notes) > self._notes_issued:
            warn_of(notes[self._notes_issued :])
            self._notes_issued = len(notes)
        return peaks

    def _run(self, job: Callable[[ScanKernels], _Result]) -> _Result:
        request = BackendRequest(self.backend, self._backend_threads, device=self._device)
        return run_on_backend(partial(with_one_blas_thread, job), request)

    def _peaks(self, top: int, backend: ScanKernels) -> Peaks:
        assessment = self._assess(top, backend)
        found = np.count_nonzero(assessment.power > 0)
        frequency = assessment.frequency[0, :found]
        power = assessment.power[0, :found]
        unit = self._setup.data.axis.unit
        relations = assessment.relation[0, :found].tolist()
        notes = np.array([relation_note(relation, unit) for relation in relations], dtype=object)
        if self._remarks is None:
            self._doubt_grid()
            self._remarks = self._doubt_best(assessment) if found else []
        for remark in self._remarks:
            add_note(notes, 0, remark)
        if self.normalization == "amplitude":
            power = self._exact(backend, frequency[None], amplitude=True)[0]
        rate = self._setup.rates.rate
        can_alias = max(self._top, -self.fmin) > rate[0] / 2
        return Peaks(
            frequency=frequency,
            period=periods(frequency),
            power=self._normalise(power),
            false_alarm=assessment.false_alarm[0, :found],
            alias=nyquist_alias(frequency, rate) if can_alias else frequency * np.nan,
            frequency_err=assessment.frequency_err[0, :found],
            note=notes,
        )

    def false_alarm_level(self, probability: ArrayLike = 0.01) -> Floats | float:
        """Finds the power that noise exceeds, anywhere in the range, with a given probability.

        Args:
            probability: One false-alarm probability, or several.

        Returns:
            The power for each, in the scan's normalisation. For "amplitude" it is that of a
            well-sampled sinusoid with this power.
        """
        wanted = as_floats(probability, "probability")
        flat = wanted.reshape(-1)
        refuse_where(~((flat > 0) & (flat < 1)), flat, "probability", "give one between 0 and 1")
        best = self._run(partial(self._assess, 1))
        if self._correlated is None:
            power = power_at(flat, float(best.dof[0]), self._trials, self.nterms)
        elif self.normalization == "amplitude":
            raise InputError(_NO_AMPLITUDE_LEVEL)
        else:
            power = self._correlated.power_level(flat, float(best.power[0, 0]))
        level = self._normalise(np.sqrt(2 * power) if self.normalization == "amplitude" else power)
        return level.reshape(wanted.shape) if wanted.ndim else float(level[0])

    def plot(
        self,
        path: FilePath | None = None,
        *,
        top: int = 5,
        title: str | None = None,
        false_alarm: float | None = 0.01,
        window: bool = False,
    ) -> Figure:
        """Draws the spectrum, and the data folded at its best peak.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            top: The number of peaks to mark.
            title: The figure's title.
            false_alarm: The probability whose level is drawn, or None for no line.
            window: Whether to draw the spectral window too.

        Returns:
            The matplotlib figure.
        """
        projection = self._projection
        data = self._setup.data
        peaks = self.peaks(top)
        frequency, power = (to_host(values).ravel() for values in (self.frequency, self.power))
        if self.df is None:
            order = np.argsort(frequency)
            frequency = frequency[order]
            power = power[order]
        label = "amplitude" if self.normalization == "amplitude" else f"{self.normalization} power"
        model = (
            "given model"
            if projection.columns > max(1, len(data.bands))
            else "offsets"
            if len(data.bands) > 1
            else "mean"
        )
        name = f"{data.name or 'value'} less the {model}"
        samples = Samples(
            data.time,
            projection.residual(),
            name,
            data.axis.unit,
            data.axis.stamps,
            data.band,
            data.bands,
        )
        level = noise = None
        if false_alarm is not None and (self.noise is None or self.normalization != "amplitude"):
            level = false_alarm, float(self.false_alarm_level(false_alarm))
        if self.noise is not None and self.fmax > 0:
            sizes = to_host(self._run(partial(self._scores, amplitude=True))) * self._scale
            sizes = sizes if self.df is not None else sizes[order]
            shown = Spectrum(frequency, sizes, "amplitude", np.empty(0), np.empty(0))
            noise = self.noise._curve(self.fmin, self.fmax, false_alarm)._replace(data=shown)
        spectrum = Spectrum(frequency, power, label, peaks.frequency, peaks.power, level)
        sampling = None
        if window:
            lags = Limits(0.0, max(self.fmax, 10 / data.span))
            sampling = Window(
                self._setup, projection.rows[0], lags, cpu_backend(self._backend_threads)
            )._spectrum(3)
        return plot_scan(spectrum, samples, sampling, path, title, noise)

    @property
    def _trials(self) -> float:
        return (self._top - self.fmin) * float(self._projection.effective_span[0])

    @property
    def _scale(self) -> float:
        """The data's units in those of the kernels' amplitudes."""
        return float((self._correlated.whitened if self._correlated else self._projection).scale[0])

    def _assess(self, top: int, backend: ScanKernels) -> Assessment:
        maxima = self._maxima(top, backend)
        ranges = Ranges(fmin=[self.fmin], last_bin=[self.fmax], fmax=[self._top])
        cadence = self._setup.rates
        if self._grid is None:
            # A list may leave out the stretch where a slower alias lies.
            cadence = cadence._replace(lattice=np.array([np.nan]))
        if self._correlated is not None:
            return self._correlated.assess(self._setup.host, maxima, ranges, cadence)
        # A few peaks of one series are no work for a GPU.
        return assess(self._setup.host, self._projection, maxima, ranges, cadence, self.nterms)

    def _doubt_grid(self) -> None:
        width = 1 / self._setup.data.span
        if self._grid is not None:
            is_coarse = misses_peaks(self._grid.df, self._grid.bins, self._setup.data.span)
        else:
            # One wide step may part two stretches that were asked for. Two in a row are a grid.
            is_wide = np.diff(np.unique(to_host(self.frequency))) > width
            is_coarse = bool((is_wide[1:] & is_wide[:-1]).any())
        if is_coarse:
            kind = _COARSE_DF if self._listed is None else _COARSE_LIST
            self._setup.note(Note(kind, warns=True, width=width))

    def _doubt_best(self, assessment: Assessment) -> list[str]:
        """Notes what is doubtful about the best peak, and returns the remarks for its row."""
        if assessment.false_alarm[0, 0] > RULES.SIGNIFICANT:
            return []
        setup = self._setup
        projection = self._projection
        frequency = float(assessment.frequency[0, 0])
        *_, at_edge, is_trend = assessment.relation.item(0)
        if is_trend:
            setup.note(_TREND)
        elif at_edge and not math.isclose(frequency, setup.rates.rate[0] / 2):
            setup.note(_AT_EDGE)
        remarks = []
        if self._correlated is None:
            chance = fitted_false_alarm(projection, frequency, self._trials, self.nterms)
        else:
            chance = assessment.false_alarm[0, 0] if self._correlated.noise.models.is_red[0] else 0
        cycles = math.nan if at_edge else abs(frequency) * setup.data.span
        if doubt := caution(float(chance), cycles):
            setup.note(doubt[1])
            return [doubt[0]]
        signal = projection.rows[-1]
        if is_unsteady(setup.data.time, projection.rows[0], signal, frequency, setup.host):
            remarks.append("not steady")
        lags = setup.lags_beyond(self.fmax, projection)
        if len(lags) and (better := setup.better_alias(lags, projection, signal, frequency)):
            remarks.append(better)
        return remarks

    def _exact(self, backend: ScanKernels, frequency: Floats, amplitude: bool = False) -> Floats:
        wanted = backend.to_device(frequency)
        if self._correlated is not None:
            return to_host(self._correlated.scorer(backend).listed(wanted, amplitude))
        batch = self._projection.batch(backend)
        return to_host(backend.exact_scores(batch, wanted, self.nterms, amplitude))

    def _scores(self, backend: ScanKernels, amplitude: bool) -> Array:
        if self._correlated is not None:
            scorer = self._correlated.scorer(backend)
            if self._grid is not None:
                return scorer.on_grid(self._grid, amplitude)
            assert self._listed is not None
            return scorer.listed(backend.to_device(self._listed.reshape(1, -1)), amplitude)[0]
        if self._grid is not None:
            job = self._grid, self.nterms, amplitude
            if (scores := fourier_scores(backend, self._projection, *job)) is not None:
                return scores
            return backend.grid_scores(self._projection.batch(backend), *job)
        batch = self._projection.batch(backend)
        assert self._listed is not None
        listed = backend.to_device(self._listed.reshape(-1))
        return backend.listed_scores(batch, listed, self.nterms, amplitude)

    def _normalise(self, scores: Array) -> Array:
        """From the kernels' units to the caller's, in place where that can be done."""
        if self.normalization == "standard":
            return scores
        chi_square = 0.0
        if self.normalization == "psd" and self._correlated is not None:
            chi_square = self._correlated.chi_square
        elif self.normalization == "psd":
            chi_square = float(self._projection.scale[0] / self._projection.unit_error[0]) ** 2
        return normalised(scores, self.normalization, self._scale, chi_square)

    def _maxima(self, top: int, backend: ScanKernels) -> Maxima:
        is_amplitude = self.normalization == "amplitude"
        power = self._scores(backend, False) if is_amplitude else self.power.reshape(-1)
        data = self._setup.data
        width = 1 / (self.nterms * data.span)
        if self._grid is None:
            listed, first = np.unique(to_host(self.frequency), return_index=True)
            power = power[namespace(power).asarray(first)]
        # The normalisations rank alike, but these two are not in proportion to the standard power,
        # which alone obeys the bound on the share.
        is_proportional = self.normalization not in ("model", "log")
        share = float(least_share(self.df or math.inf, width)) if is_proportional else 0.0
        bins, heights = highest_bins(power, max_candidates(top, len(data.time)), top, share)
        places = np.minimum(np.maximum(bins + _NEIGHBOURS, 0), len(power) - 1)
        # The bins before, at and after each candidate, and its height; none beyond the last.
        candidates = np.zeros((4, 1, max(top, len(bins))))
        found = candidates[:, 0, : len(bins)]
        found[:3] = listed[places] if self._grid is None else self._grid.at(places)
        found[3] = heights
        if not is_proportional:
            found[3] = self._exact(backend, found[1:2])
        if self._correlated is not None:
            score = self._correlated.scorer(backend).power
            return refine_scored(score, candidates[:3], candidates[3], np.array([[width]]), top)
        batch = self._projection.batch(backend)
        return refine_maxima(
            backend, batch, candidates[:3], candidates[3], np.array([[width]]), self.nterms, top
        )


def with_one_blas_thread(job: Callable[[ScanKernels], _Result], backend: ScanKernels) -> _Result:
    """Only the NumPy kernels use BLAS, and capping it would take as long as a small scan."""
    if backend.is_compiled:
        return job(backend)
    with single_threaded_blas():
        return job(backend)


def extent(grid: Grid | None, listed: Array | None) -> tuple[float, float]:
    if grid is not None:
        return grid.fmin, grid.fmax
    assert listed is not None
    return (float(listed.min()), float(listed.max())) if listed.size else (0.0, 0.0)
