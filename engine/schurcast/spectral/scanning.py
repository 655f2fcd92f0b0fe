"""The whole spectrum of one series."""

from functools import cached_property
from typing import Any

import numpy as np

from ..backend import (
    MAX_TERMS,
    Array,
    Backend,
    BackendRequest,
    Floats,
    Grid,
    available_memory,
    namespace,
    on_device,
    select_backend,
    single_threaded_blas,
    to_host,
)
from ..data.checks import as_floats, one_of, refuse_where, whole_number
from ..data.observations import Observations, observe
from ..errors import InputError, TooLargeError
from .grids import as_grid, check_phases, make_grid
from .peaks import MAX_TOP, Peaks, candidates_for, periods, refine_peaks
from .problem import Problem, pose, ragged_batch
from .regressors import parse_given
from .significance import false_alarm

NORMALIZATIONS = ("standard", "model", "log", "psd", "amplitude")


class Scan:
    """A spectrum: `power` at each `frequency`, from `fmin` to `fmax`.

    `df` is None for frequencies that are not evenly spaced. `left_out` counts the samples that
    were NaN or masked, and `backend` names the back end that did the work.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid | None,
        listed: Array | None,
        nterms: int,
        normalization: str,
        backend: Backend,
    ) -> None:
        self._problem, self._grid, self._listed = problem, grid, listed
        self._request = BackendRequest(backend.name, backend.threads)
        self.nterms, self.normalization, self.backend = nterms, normalization, backend.name
        self.left_out = problem.data.left_out
        self.fmin, self.fmax = _extent(grid, listed)
        self.df = None if grid is None else grid.df
        scores = self._scores(backend, normalization == "amplitude")
        self.power: Array = self._normalise(scores if self._stays_on_device else to_host(scores))
        if listed is not None:
            self.power = self.power.reshape(listed.shape)

    def __repr__(self) -> str:
        return (
            f"Scan({self.power.size:,} frequencies from {self.fmin:.6g} to {self.fmax:.6g}, "
            f"{len(self._problem.data.time):,} samples, backend={self.backend!r})"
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
        """The highest distinct maxima, refined off the grid, with false-alarm probabilities.

        They are ranked by the drop in chi-square, whatever the normalisation.
        """
        top = whole_number(top, "top", most=MAX_TOP)
        problem, backend = self._problem, select_backend(self._request)
        batch = ragged_batch([problem], backend)
        low, frequency, high = self._local_maxima(backend, candidates_for(top))

        def score(where: Floats, amplitude: bool) -> Floats:
            wanted = backend.to_device(where)
            return to_host(backend.exact_scores(batch, wanted, self.nterms, amplitude))

        width = np.array([[1 / (self.nterms * problem.data.span)]])
        frequency, power = refine_peaks(
            backend, batch, frequency, score(frequency, False), low, high, width, self.nterms, top
        )
        found = ~np.isnan(frequency)
        frequency, power = frequency[found], power[found]
        trials = (self.fmax - self.fmin) * problem.effective_span
        alarm = false_alarm(power, problem.freedom, trials, self.nterms)
        if self.normalization == "amplitude":
            power = score(frequency[None], True)[0]
        alias = problem.cadence.alias(frequency)
        return Peaks(frequency, periods(frequency), self._normalise(power), alarm, alias)

    def plot(self, path: Any = None, *, top: int = 5, title: str | None = None) -> Any:
        """Draws the spectrum and the data folded at its best peak. Returns the figure."""
        from ..plotting import plot_scan

        return plot_scan(self, path, top, title)

    @property
    def _stays_on_device(self) -> bool:
        return on_device(self._problem.rows)

    def _scores(self, backend: Backend, amplitude: bool) -> Array:
        batch = ragged_batch([self._problem], backend)
        if self._grid is not None:
            return backend.grid_scores(batch, self._grid, self.nterms, amplitude)
        assert self._listed is not None
        listed = backend.to_device(self._listed.reshape(-1))
        return backend.listed_scores(batch, listed, self.nterms, amplitude)

    def _normalise(self, scores: Array) -> Array:
        """From the kernels' units to the caller's, in place where that can be done."""
        problem, xp = self._problem, namespace(scores)
        if self.normalization == "amplitude":
            scores *= problem.scale
        elif self.normalization == "psd":
            scores *= 0.5 * (problem.scale / problem.unit_error) ** 2
        elif self.normalization != "standard":
            xp.minimum(scores, 1 - np.finfo(float).epsneg, out=scores)
            return scores / (1 - scores) if self.normalization == "model" else -xp.log1p(-scores)
        return scores

    def _local_maxima(self, backend: Backend, count: int) -> Floats:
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


def _extent(grid: Grid | None, listed: Array) -> tuple[float, float]:
    if grid is not None:
        return grid.fmin, grid.fmax
    return (float(listed.min()), float(listed.max())) if listed.size else (0.0, 0.0)


def _listed_frequencies(frequency: Any, data: Observations) -> Array:
    listed = as_floats(data.axis.frequency(frequency, "frequency"), "frequency").copy()
    flat = listed.reshape(-1)
    refuse_where(~namespace(flat).isfinite(flat), flat, "frequency", "give finite frequencies")
    check_phases(max(map(abs, _extent(None, flat))), data.span)
    return listed


def check_spectrum_fits(bins: int, bytes_a_bin: int, alternative: str) -> None:
    if bins * bytes_a_bin > 0.8 * available_memory():
        raise TooLargeError(
            f"A spectrum of {bins:,} frequencies needs {bins * bytes_a_bin / 1e9:,.1f} GB, and "
            f"this machine has {available_memory() / 1e9:.1f} GB. {alternative}"
        )


@single_threaded_blas()
def scan(
    t: Any,
    y: Any,
    dy: Any = None,
    *,
    fmin: Any = None,
    fmax: Any = None,
    df: Any = None,
    frequency: Any = None,
    nterms: int = 1,
    given: Any = None,
    normalization: str = "standard",
    backend: str = "auto",
    threads: int | None = None,
) -> Scan:
    """Scores every frequency by what a sinusoid there adds to the model, exactly.

    Args:
        t: Times as numbers or dates, in any order; None for one sample a unit.
        y: Values. NaN and masked ones are left out.
        dy: Standard errors, or None for equal weights.
        fmin, fmax, df: The grid, in cycles per unit of `t` (per day for dates). By default it
            has five samples a peak, up to the highest frequency that the sampling resolves.
        frequency: Any array of frequencies, in place of the grid.
        nterms: The harmonics that are fitted together at each frequency.
        given: What the model holds besides the mean: "linear", "quadratic" or "cubic", an (N, k)
            array, N labels (one offset each), an earlier `Fit`, or a list of these.
        normalization: "standard", "model", "log", "psd" or "amplitude".
        backend: "auto", "numpy" or "cupy".
        threads: CPU threads; None for all that this process may use.
    """
    request = BackendRequest.parse(backend, threads)
    nterms = whole_number(nterms, "nterms", most=MAX_TERMS)
    one_of(normalization, "normalization", NORMALIZATIONS)
    data = observe(t, y, dy)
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
    problem = pose(data, parse_given(given, data), nterms)
    work = bins * nterms * (1 if grid is not None else len(data.time) / 4)
    engine = select_backend(request, work, on_device(data.time))
    return Scan(problem, grid, listed, nterms, normalization, engine)
