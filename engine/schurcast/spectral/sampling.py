"""The spectral window: what the sampling alone does to a spectrum."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend.arrays import to_host
from schurcast.backend.interface import ScanKernels
from schurcast.backend.machine import single_threaded_blas
from schurcast.backend.selection import BackendRequest, cpu_backend, run_on_backend
from schurcast.data.checks import whole_number
from schurcast.data.reading import Reading
from schurcast.errors import InputError
from schurcast.plotting.spectra import Spectrum, plot_window
from schurcast.reading.formats.memory import is_table
from schurcast.spectral.core.grids import SAMPLES_PER_PEAK, Limits, check_spectrum_fits
from schurcast.spectral.core.peaks import Peaks, periods
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.core.refinement import MAX_TOP, highest_bins, max_candidates
from schurcast.spectral.core.setup import Setup, has_times_in_index
from schurcast.types import BackendName, FilePath, Floats, Frame, Frequency, Quantity, Times

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REFINEMENTS = 4  # parabolas, each on a step 8 times finer
_BYTES_PER_BIN = 32  # the complex sum, its power and its frequency
_PEAK_SHARE = 0.8  # of its height, which a maximum of the window keeps at the nearest bin
_PAST_THE_RATE = 1.25  # the default range shows the window's peak at the rate of even times


class Window:
    """`power`, |sum(w exp(2 pi i f t))|^2 with weights that sum to 1, at each `frequency`.

    It lies between 0 and 1. A line at f raises aliases at f plus and minus each peak of the window,
    with that share of its power.
    """

    def __init__(self, setup: Setup, weight: Floats, limits: Limits, backend: ScanKernels) -> None:
        self._setup = setup
        self._weight = weight
        self._grid = grid = setup.grid(limits, SAMPLES_PER_PEAK)
        check_spectrum_fits(grid.bins, _BYTES_PER_BIN)
        time = backend.to_device(setup.data.time)
        weight = backend.to_device(weight)
        self.frequency: Floats = grid.at(np.arange(grid.bins))
        self.power: Floats = np.minimum(
            to_host(abs(backend.grid_sums(time, weight, weight[None], grid)[0]) ** 2), 1.0
        )

    def __repr__(self) -> str:
        return (
            f"Window({self._grid.bins:,} frequencies from {self._grid.fmin:.6g} to "
            f"{self._grid.fmax:.6g})"
        )

    def peaks(self, top: int = 5) -> Peaks:
        """Finds the highest maxima, refined off the grid, without the one at zero frequency.

        Args:
            top: The number of peaks.

        Returns:
            The peaks. Only their `frequency`, `period` and `power` have a meaning.
        """
        top = whole_number(top, "top", most=MAX_TOP)
        grid = self._grid
        data = self._setup.data
        power = self.power.copy()
        if grid.fmin * data.span < 1:
            # The flank of the peak at zero frequency.
            power[np.logical_and.accumulate(np.diff(power, prepend=1.0) <= 0)] = 0.0
        bins, _ = highest_bins(power, max_candidates(top, len(data.time)), top, _PEAK_SHARE)
        frequency = grid.at(bins)

        def power_at(where: Floats) -> Floats:
            sums = cpu_backend().direct_sums(
                data.time, self._weight, self._weight[None], where.ravel()
            )
            return np.minimum(np.abs(sums.reshape(where.shape)) ** 2, 1.0)

        for step in grid.df / 8.0 ** np.arange(_REFINEMENTS):
            before, centre, after = power_at(frequency + step * np.array([[-1], [0], [1]]))
            bend = np.maximum(2 * centre - before - after, 1e-300)
            shift = np.clip(0.5 * (after - before), -bend, bend) / bend
            frequency = np.clip(frequency + step * shift, grid.fmin, grid.fmax)
        power = power_at(frequency)
        # Of peaks that are equal to within rounding, the slowest comes first.
        best = np.lexsort((frequency, -power.round(9)))[:top]
        blank = np.full(len(best), np.nan)
        return Peaks(frequency[best], periods(frequency[best]), power[best], blank, blank.copy())

    def plot(
        self, path: FilePath | None = None, *, top: int = 5, title: str | None = None
    ) -> Figure:
        """Draws the window.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            top: The number of peaks to mark.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        return plot_window(self._spectrum(top), self._setup.data.axis.unit, path, title)

    def _spectrum(self, top: int) -> Spectrum:
        peaks = self.peaks(top)
        return Spectrum(self.frequency, self.power, "spectral window", peaks.frequency, peaks.power)


def _holds_times(series: Any) -> bool:
    """Whether a Series' values are the times, whatever its index: dates, or numbers that ascend."""
    return series.dtype.kind in "MmO" or (series.is_monotonic_increasing and series.is_unique)


def _is_wide_table(t: Any) -> bool:
    """A table of one column holds the times alone."""
    return is_table(t) and len(t.columns) > 1


@single_threaded_blas()
def window(
    t: Times | Reading | Frame,
    dy: ArrayLike | None = None,
    *,
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
    df: Frequency | None = None,
    pmin: float | Quantity | None = None,
    pmax: float | Quantity | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Window:
    """Computes the spectral window of a sampling.

    Args:
        t: Times as numbers or dates, in any order. Or a `Reading`, a frame, or a Series that is
            indexed by time.
        dy: The samples' standard errors, or None for equal weights.
        fmin: The lowest frequency, in cycles per unit of `t` (per day for dates); by default 0.
        fmax: The highest; by default that of `scan`, or just past the rate of even sampling.
        df: The grid's spacing; by default a fifth of a peak's width.
        pmin: The shortest period, in place of `fmax`.
        pmax: The longest period, in place of `fmin`.
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all.

    Returns:
        The window.

    Example:
        ```python
        import numpy as np

        import schurcast as sc

        nights = np.arange(300) + np.random.default_rng(0).uniform(0.2, 0.45, 300)
        print(sc.window(nights).peaks(2).to_frame())
        ```
    """
    request = BackendRequest.parse(backend, threads)
    is_indexed = has_times_in_index(t) and not _holds_times(t)
    if isinstance(t, Reading) or is_indexed or _is_wide_table(t):
        setup = Setup.of(t, None, dy, None, None)
    elif isinstance(t, Sized):
        setup = Setup.of(t, np.zeros(len(t)), dy, None, None)
    else:
        raise InputError("t is missing or is one value; give the times of the samples.")
    limits = Limits(0.0 if fmin is None and pmax is None else fmin, fmax, df, pmin, pmax)
    rate = setup.cadence.rate[0]
    highest = setup.cadence.highest[0]
    # A lattice far finer than the sampling resolves, such as the times' last digit, is no rate.
    reaches_nyquist = highest >= rate / 2 or setup.cadence.is_bounded[0]
    if not limits.has_top and reaches_nyquist and _PAST_THE_RATE * rate > highest:
        limits = replace(limits, fmax=_PAST_THE_RATE * rate)
    weight = project_model(setup.curves).rows[0]
    return run_on_backend(partial(Window, setup, weight, limits), request, 0, setup.device)
