"""The whole spectrum of one series."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import (
    MAX_TERMS,
    BackendRequest,
    Grid,
    ScanKernels,
    namespace,
    on_device,
    select_backend,
    single_threaded_blas,
    to_host,
)
from schurcast.data.checks import as_floats, one_of, refuse_where, whole_number
from schurcast.data.observations import Observations, as_observations
from schurcast.errors import InputError
from schurcast.plotting.spectra import Samples, Spectrum, plot_scan
from schurcast.spectral.core.grids import as_grid, check_phases, check_spectrum_fits, make_grid
from schurcast.spectral.core.peaks import MAX_TOP, Peaks, candidates_for, periods, refine_peaks
from schurcast.spectral.core.projection import Projection, project_model, ragged_batch
from schurcast.spectral.core.regressors import Given, parse_given
from schurcast.spectral.core.significance import false_alarm
from schurcast.types import (
    Array,
    BackendName,
    FilePath,
    Floats,
    Frequency,
    Normalization,
    Quantity,
    Times,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NORMALIZATIONS = ("standard", "model", "log", "psd", "amplitude")


class Scan:
    """A spectrum: `power` at each `frequency`, from `fmin` to `fmax`.

    `df` is None for frequencies that are not evenly spaced. `left_out` counts the samples that
    were NaN or masked, and `backend` names the back end that did the work.
    """

    def __init__(
        self,
        projection: Projection,
        grid: Grid | None,
        listed: Array | None,
        nterms: int,
        normalization: str,
        backend: ScanKernels,
    ) -> None:
        self._projection, self._grid, self._listed = projection, grid, listed
        self._request = BackendRequest(backend.name, backend.threads)
        self.nterms, self.normalization, self.backend = nterms, normalization, backend.name
        self.left_out = projection.data.left_out
        self.fmin, self.fmax = _extent(grid, listed)
        self.df = None if grid is None else grid.df
        scores = self._scores(backend, normalization == "amplitude")
        self.power: Array = self._normalise(scores if self._stays_on_device else to_host(scores))
        if listed is not None:
            self.power = self.power.reshape(listed.shape)

    def __repr__(self) -> str:
        return (
            f"Scan({self.power.size:,} frequencies from {self.fmin:.6g} to {self.fmax:.6g}, "
            f"{len(self._projection.data.time):,} samples, backend={self.backend!r})"
        )

    @cached_property
    def frequency(self) -> Array:
        xp = namespace(self.power)
        if self._listed is not None:
            return to_host(self._listed) if xp is np else xp.asarray(self._listed)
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
        projection, backend = self._projection, select_backend(self._request)
        batch = ragged_batch([projection], backend)
        low, frequency, high = self._local_maxima(backend, candidates_for(top))

        def score(where: Floats, amplitude: bool) -> Floats:
            wanted = backend.to_device(where)
            return to_host(backend.exact_scores(batch, wanted, self.nterms, amplitude))

        width = np.array([[1 / (self.nterms * projection.data.span)]])
        frequency, power = refine_peaks(
            backend, batch, frequency, score(frequency, False), low, high, width, self.nterms, top
        )
        found = ~np.isnan(frequency)
        frequency, power = frequency[found], power[found]
        trials = (self.fmax - self.fmin) * projection.effective_span
        alarm = false_alarm(power, projection.dof, trials, self.nterms)
        if self.normalization == "amplitude":
            power = score(frequency[None], True)[0]
        alias = projection.cadence.alias(frequency)
        return Peaks(frequency, periods(frequency), self._normalise(power), alarm, alias)

    def plot(
        self, path: FilePath | None = None, *, top: int = 5, title: str | None = None
    ) -> Figure:
        """Draws the spectrum, and the data folded at its best peak.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            top: The number of peaks to mark.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        return self._plot(path, top, title, None)

    def _plot(self, path: FilePath | None, top: int, title: str | None, unit: str | None) -> Figure:
        projection, peaks = self._projection, self.peaks(top)
        frequency, power = (to_host(values).ravel() for values in (self.frequency, self.power))
        if self.df is None:
            order = np.argsort(frequency)
            frequency, power = frequency[order], power[order]
        label = "amplitude" if self.normalization == "amplitude" else f"{self.normalization} power"
        data, rows = projection.data, to_host(projection.rows)
        samples = Samples(
            to_host(data.time),
            projection.scale * rows[-1] / rows[0],
            "value less the " + ("mean" if projection.columns == 1 else "given model"),
            unit or data.axis.unit,
            data.axis.stamps,
        )
        spectrum = Spectrum(frequency, power, label, peaks.frequency, peaks.power)
        return plot_scan(spectrum, samples, path, title)

    @property
    def _stays_on_device(self) -> bool:
        return on_device(self._projection.rows)

    def _scores(self, backend: ScanKernels, amplitude: bool) -> Array:
        batch = ragged_batch([self._projection], backend)
        if self._grid is not None:
            return backend.grid_scores(batch, self._grid, self.nterms, amplitude)
        assert self._listed is not None
        listed = backend.to_device(self._listed.reshape(-1))
        return backend.listed_scores(batch, listed, self.nterms, amplitude)

    def _normalise(self, scores: Array) -> Array:
        """From the kernels' units to the caller's, in place where that can be done."""
        projection, xp = self._projection, namespace(scores)
        if self.normalization == "amplitude":
            scores *= projection.scale
        elif self.normalization == "psd":
            scores *= 0.5 * (projection.scale / projection.unit_error) ** 2
        elif self.normalization != "standard":
            xp.minimum(scores, 1 - np.finfo(float).epsneg, out=scores)
            return scores / (1 - scores) if self.normalization == "model" else -xp.log1p(-scores)
        return scores

    def _local_maxima(self, backend: ScanKernels, count: int) -> Floats:
        """The frequencies before, at and after the highest maxima: (3, 1, count), NaN for none."""
        rescan = self.normalization == "amplitude"
        power = self._scores(backend, False) if rescan else self.power.reshape(-1)
        xp = namespace(power)
        if self._grid is None:
            listed, first = np.unique(to_host(self.frequency), return_index=True)
            power = power[xp.asarray(first)]
        is_peak = power > 0
        is_peak[1:] &= power[1:] > power[:-1]
        is_peak[:-1] &= power[:-1] >= power[1:]
        bins = xp.flatnonzero(is_peak)
        bins = to_host(bins[xp.argsort(-power[bins])[:count]])
        around = np.clip(bins + np.array([[-1], [0], [1]]), 0, len(power) - 1)
        maxima = np.full((3, 1, count), np.nan)
        maxima[:, 0, : len(bins)] = listed[around] if self._grid is None else self._grid.at(around)
        return maxima


def _extent(grid: Grid | None, listed: Array | None) -> tuple[float, float]:
    if grid is not None:
        return grid.fmin, grid.fmax
    assert listed is not None
    return (float(listed.min()), float(listed.max())) if listed.size else (0.0, 0.0)


def _listed_frequencies(frequency: ArrayLike | Quantity | None, data: Observations) -> Array:
    listed = as_floats(data.axis.frequency(frequency, "frequency"), "frequency").copy()
    flat = listed.reshape(-1)
    refuse_where(~namespace(flat).isfinite(flat), flat, "frequency", "give finite frequencies")
    check_phases(max(map(abs, _extent(None, flat))), data.span)
    return listed


@single_threaded_blas()
def scan(
    t: Times | None,
    y: ArrayLike,
    dy: ArrayLike | None = None,
    *,
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
    df: Frequency | None = None,
    frequency: ArrayLike | Quantity | None = None,
    nterms: int = 1,
    given: Given | None = None,
    normalization: Normalization = "standard",
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Scan:
    """Scores every frequency by what a sinusoid there adds to the model, exactly.

    Args:
        t: Times as numbers or dates, in any order; None for one sample per unit.
        y: The values. NaN and masked ones are left out.
        dy: Their standard errors, or None for equal weights.
        fmin: The lowest frequency, in cycles per unit of `t` (per day for dates).
        fmax: The highest frequency; by default the highest that the sampling resolves.
        df: The grid's spacing; by default a fifth of a peak's width.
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
    data = as_observations(t, y, dy)
    grid: Grid | None
    if frequency is None:
        grid, listed = make_grid(data, fmin, fmax, df, nterms), None
        bins = grid.bins
        alternative = "search() keeps only the peaks, in any size; or narrow the grid."
        check_spectrum_fits(bins, 16, alternative)
    elif fmin is not None or fmax is not None or df is not None:
        raise InputError("frequency= replaces the grid; drop fmin, fmax and df, or drop frequency.")
    else:
        listed = _listed_frequencies(frequency, data)
        grid, bins = as_grid(listed.reshape(-1)), listed.size
    data.warn_of_precision(_extent(grid, listed)[1])
    projection = project_model(data, parse_given(given, data), nterms)
    work = bins * nterms * (1 if grid is not None else len(data.time) / 4)
    engine = select_backend(request, work, on_device(data.time))
    return Scan(projection, grid, listed, nterms, normalization, engine)
