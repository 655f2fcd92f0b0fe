"""The whole spectrum of one series."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import (
    MAX_TERMS,
    BackendRequest,
    Grid,
    ScanKernels,
    namespace,
    single_threaded_blas,
    to_host,
)
from schurcast.backend.arrays import device_of, using_device
from schurcast.backend.selection import cpu_backend, run_on_backend
from schurcast.data.checks import as_floats, one_of, refuse_where, whole_number
from schurcast.data.observations import Observations
from schurcast.data.reading import Reading
from schurcast.errors import InputError
from schurcast.notes import Either, Note
from schurcast.plotting.spectra import Samples, Spectrum, plot_scan
from schurcast.spectral.core.aliases import relation_notes
from schurcast.spectral.core.assessment import Assessment, assess
from schurcast.spectral.core.cadence import nyquist_alias
from schurcast.spectral.core.grids import (
    SAMPLES_PER_PEAK,
    Grids,
    Limits,
    as_grid,
    check_phases,
    check_spectrum_fits,
)
from schurcast.spectral.core.noise_model import NOISE_NAMES, with_fitted_noise
from schurcast.spectral.core.peaks import Peaks, add_note, periods
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.refinement import (
    MAX_TOP,
    Maxima,
    highest_bins,
    least_share,
    max_candidates,
    refine_maxima,
)
from schurcast.spectral.core.regressors import Given
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.core.significance import dominant_points, power_at
from schurcast.spectral.core.steadiness import is_unsteady
from schurcast.spectral.sampling import Window
from schurcast.types import (
    Array,
    BackendName,
    FilePath,
    Floats,
    Frame,
    Frequency,
    NoiseName,
    Normalization,
    Objects,
    Quantity,
    Times,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NORMALIZATIONS = ("standard", "model", "log", "psd", "amplitude")
_SIGNIFICANT = 0.01
_USE_SEARCH = Note(
    "{search} keeps only the peaks, in any size; or narrow the grid.",
    search=Either("search()", "schurcast search"),
)


class Scan:
    """A spectrum: `power` at each `frequency`, from `fmin` to `fmax`.

    `df` is None for frequencies that are not evenly spaced. `left_out` counts the samples that
    were NaN or masked, and `backend` names the back end that did the work.
    """

    def __init__(
        self,
        setup: Setup,
        projection: Projection,
        grid: Grid | None,
        listed: Array | None,
        nterms: int,
        normalization: str,
        backend: ScanKernels,
    ) -> None:
        self._setup, self._projection, self._grid, self._listed = setup, projection, grid, listed
        self._request = BackendRequest(
            backend.name, backend.threads, device=device_of(backend.xp.empty(0))
        )
        self.nterms, self.normalization, self.backend = nterms, normalization, backend.name
        self.left_out = setup.data.left_out
        self.fmin, self.fmax = _extent(grid, listed)
        self.df = None if grid is None else grid.df
        scores = self._scores(backend, normalization == "amplitude")
        self.power: Array = self._normalise(scores if setup.device is not None else to_host(scores))
        if listed is not None:
            self.power = self.power.reshape(listed.shape)

    @property
    def notes(self) -> tuple[str, ...]:
        """The fitted noise, and what is doubtful about the range or the peaks found so far."""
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

    @single_threaded_blas()
    def peaks(self, top: int = 5) -> Peaks:
        """Finds the highest distinct maxima, refined off the grid.

        Args:
            top: The number of peaks.

        Returns:
            The peaks, ranked by the drop in chi-square whatever the normalisation.
        """
        top = whole_number(top, "top", most=MAX_TOP)
        return run_on_backend(partial(self._peaks, top), self._request)

    def _peaks(self, top: int, backend: ScanKernels) -> Peaks:
        setup, projection = self._setup, self._projection
        maxima = self._maxima(top, backend)
        assessment = self._assess(maxima)
        found = ~np.isnan(maxima.frequency[0])
        frequency, power = maxima.frequency[0, found], maxima.power[0, found]
        alarm, notes = (
            assessment.false_alarm[0, found],
            relation_notes(assessment.relation[0, found], setup.data.axis.unit),
        )
        if len(frequency):
            self._doubt_best(
                frequency[0], alarm[0], bool(assessment.relation["at_edge"][0, 0]), notes
            )
        if self.normalization == "amplitude":
            wanted = backend.to_device(frequency[None])
            power = to_host(
                backend.exact_scores(projection.batch(backend), wanted, self.nterms, True)
            )[0]
        alias = nyquist_alias(frequency, setup.cadence.rate)
        error = assessment.frequency_err[0, found]
        return Peaks(
            frequency, periods(frequency), self._normalise(power), alarm, alias, error, notes
        )

    @single_threaded_blas()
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
        dof = float(self._assess(run_on_backend(partial(self._maxima, 1), self._request)).dof[0])
        trials = (self.fmax - self.fmin) * float(self._projection.effective_span[0])
        power = power_at(flat, dof, trials, self.nterms)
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
        projection, peaks, data = self._projection, self.peaks(top), self._setup.data
        frequency, power = (to_host(values).ravel() for values in (self.frequency, self.power))
        if self.df is None:
            order = np.argsort(frequency)
            frequency, power = frequency[order], power[order]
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
        level = (
            None
            if false_alarm is None
            else (false_alarm, float(self.false_alarm_level(false_alarm)))
        )
        spectrum = Spectrum(frequency, power, label, peaks.frequency, peaks.power, level)
        sampling = None
        if window:
            lags = Limits(0.0, max(self.fmax, 10 / data.span))
            sampling = Window(
                self._setup, projection.rows[0], lags, cpu_backend(self._request.threads)
            )._spectrum(3)
        return plot_scan(spectrum, samples, sampling, path, title)

    def _assess(self, maxima: Maxima) -> Assessment:
        return assess(
            self._projection, maxima, np.array([self.fmin]), np.array([self.fmax]), self.nterms
        )

    def _doubt_best(
        self, frequency: float, false_alarm: float, at_edge: bool, notes: Objects
    ) -> None:
        setup, projection = self._setup, self._projection
        if false_alarm > _SIGNIFICANT:
            return
        if frequency * setup.data.span < 1:
            add_note(notes, 0, "less than one cycle")
            setup.note(
                Note(
                    "The best peak makes less than one cycle, so it is a trend. Try "
                    "{--given=linear} or {--given=quadratic}.",
                    warns=True,
                )
            )
        elif at_edge and frequency != setup.cadence.rate[0] / 2:
            setup.note(
                "The best peak is at the edge of the range, and its top may lie outside. Widen "
                "the range.",
                warns=True,
            )
        if is_unsteady(setup.data.time, projection.rows[0], projection.rows[-1], frequency):
            add_note(notes, 0, "not steady")
        lags = setup.lags_beyond(self.fmax, projection)
        if len(lags) and (
            better := setup.better_alias(lags, projection, projection.rows[-1], frequency)
        ):
            add_note(notes, 0, better)

    def _scores(self, backend: ScanKernels, amplitude: bool) -> Array:
        batch = self._projection.batch(backend)
        if self._grid is not None:
            return backend.grid_scores(batch, self._grid, self.nterms, amplitude)
        assert self._listed is not None
        listed = backend.to_device(self._listed.reshape(-1))
        return backend.listed_scores(batch, listed, self.nterms, amplitude)

    def _normalise(self, scores: Array) -> Array:
        """From the kernels' units to the caller's, in place where that can be done."""
        projection, xp = self._projection, namespace(scores)
        if self.normalization == "amplitude":
            scores *= float(projection.scale[0])
        elif self.normalization == "psd":
            scores *= 0.5 * float(projection.scale[0] / projection.unit_error[0]) ** 2
        elif self.normalization != "standard":
            xp.minimum(scores, 1 - np.finfo(float).epsneg, out=scores)
            return scores / (1 - scores) if self.normalization == "model" else -xp.log1p(-scores)
        return scores

    def _maxima(self, top: int, backend: ScanKernels) -> Maxima:
        rescan = self.normalization == "amplitude"
        power = self._scores(backend, False) if rescan else self.power.reshape(-1)
        data = self._setup.data
        width = np.array([[1 / (self.nterms * data.span)]])
        if self._grid is None:
            listed, first = np.unique(to_host(self.frequency), return_index=True)
            power = power[namespace(power).asarray(first)]
        # The normalisations rank alike, but only the standard power obeys the bound on the share.
        is_standard = self.normalization not in ("model", "log")
        share = float(least_share(np.array(self.df or np.inf), width)[0, 0]) if is_standard else 0.0
        bins, _ = highest_bins(power, max_candidates(top, len(data.time)), top, share)
        places = np.clip(bins + np.array([[-1], [0], [1]]), 0, len(power) - 1)
        around = np.full((3, 1, max(top, len(bins))), np.nan)
        around[:, 0, : len(bins)] = listed[places] if self._grid is None else self._grid.at(places)
        batch = self._projection.batch(backend)
        exact = to_host(
            backend.exact_scores(batch, backend.to_device(around[1]), self.nterms, False)
        )
        return refine_maxima(backend, batch, around, exact, width, self.nterms, top)


def _extent(grid: Grid | None, listed: Array | None) -> tuple[float, float]:
    if grid is not None:
        return grid.fmin, grid.fmax
    assert listed is not None
    return (float(listed.min()), float(listed.max())) if listed.size else (0.0, 0.0)


def _listed_frequencies(frequency: ArrayLike | Quantity | None, data: Observations) -> Array:
    listed = to_host(as_floats(data.axis.frequency(frequency, "frequency"), "frequency")).copy()
    flat = listed.reshape(-1)
    refuse_where(~namespace(flat).isfinite(flat), flat, "frequency", "give finite frequencies")
    check_phases(max(map(abs, _extent(None, flat))), data.span)
    return listed


@single_threaded_blas()
def scan(
    t: Times | Reading | Frame | None,
    y: ArrayLike | None = None,
    dy: ArrayLike | None = None,
    *,
    band: ArrayLike | None = None,
    noise: NoiseName = "stated",
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
    df: Frequency | None = None,
    pmin: float | Quantity | None = None,
    pmax: float | Quantity | None = None,
    frequency: ArrayLike | Quantity | None = None,
    nterms: int = 1,
    given: Given | None = None,
    normalization: Normalization = "standard",
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Scan:
    """Scores every frequency by what a sinusoid there adds to the model, exactly.

    Args:
        t: Times as numbers or dates, in any order; None for one sample per unit. Or a
            `Reading`, a frame, a `TimeSeries` or a `LightCurve`, which brings its values, errors
            and bands.
        y: The values. NaN and masked ones are left out.
        dy: Their standard errors, or None for equal weights.
        band: Each sample's instrument or filter, as labels of any type. Each gets an offset.
        noise: "fitted" adds a jitter for each band to `dy`, and down-weights outliers.
        fmin: The lowest frequency, in cycles per unit of `t` (per day for dates).
        fmax: The highest frequency; by default the highest that the sampling resolves.
        df: The grid's spacing; by default a fifth of a peak's width.
        pmin: The shortest period, in place of `fmax`.
        pmax: The longest period, in place of `fmin`.
        frequency: Any array of frequencies, in place of the grid.
        nterms: The harmonics that are fitted together at each frequency.
        given: What the model holds besides the mean: "linear", "quadratic" or "cubic", an (N, k)
            array, N labels (one offset each), an earlier `Fit`, or a list of these.
        normalization: "standard", "model", "log", "psd" or "amplitude".
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all.

    Returns:
        The spectrum.

    Example:
        ```python
        import schurcast as sc

        spectrum = sc.scan(*sc.read("examples/co2.csv"), given="quadratic")
        print(spectrum.peaks(3).to_frame())
        ```
    """
    request = BackendRequest.parse(backend, threads)
    nterms = whole_number(nterms, "nterms", most=MAX_TERMS)
    one_of(normalization, "normalization", NORMALIZATIONS)
    one_of(noise, "noise", NOISE_NAMES)
    setup, limits = Setup.of(t, y, dy, band, given), Limits(fmin, fmax, df, pmin, pmax)
    data = setup.data
    grid: Grid | None
    if frequency is None:
        grid, listed = setup.grid(limits, SAMPLES_PER_PEAK * nterms), None
        bins = grid.bins
        check_spectrum_fits(bins, 16, _USE_SEARCH)
        if grid.df * data.span > 1 and bins > 1:
            setup.note(
                Note(
                    "{--df} is wider than a peak ({width:.3g}), so the grid can miss one. Lower "
                    "{--df}.",
                    width=1 / data.span,
                )
            )
    elif any(limit is not None for limit in limits.values):
        raise InputError("frequency= replaces the grid; drop the limits and df, or drop frequency.")
    else:
        listed = _listed_frequencies(frequency, data)
        grid, bins = as_grid(listed.reshape(-1)), listed.size
        setup.check_precision(_extent(grid, listed)[1])
    projection = setup.project(nterms)
    if noise == "fitted":
        low, high = _extent(grid, listed)
        step = 1 / (SAMPLES_PER_PEAK * data.span)
        grids = Grids.single(Grid(max(low, 0), step, 1 + int((high - low) / step)))
        projection, fitted = with_fitted_noise(projection, setup.columns(), grids)
        setup.note_noise(fitted, with_jitter=True)
    elif (is_dominant := dominant_points(projection)).any():
        setup.note(
            Note(
                "A few points carry much of the chi-square, and may hide a signal: {points}. "
                "{--noise=fitted} down-weights them, unless they repeat in phase.",
                warns=True,
                points=setup.name_points(is_dominant),
            )
        )
    work = bins * nterms * (1 if grid is not None else len(data.time) / 4)
    job = partial(Scan, setup, projection, grid, listed, nterms, normalization)
    return run_on_backend(job, request, work, setup.device)
