"""`scan`: the whole spectrum of one series, or of each series of a cube."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import (
    MAX_TERMS,
    BackendRequest,
    Grid,
    namespace,
    single_threaded_blas,
    to_host,
)
from schurcast.backend.selection import cpu_backend, run_on_backend
from schurcast.data.checks import as_floats, one_of, refuse_where, whole_number
from schurcast.data.observations import Observations
from schurcast.data.reading import Reading
from schurcast.errors import InputError
from schurcast.notes import Either, Note
from schurcast.spectral.core.grids import (
    SAMPLES_PER_PEAK,
    Grids,
    Limits,
    as_grid,
    check_phases,
    check_spectrum_fits,
)
from schurcast.spectral.core.noise_model import NOISE_NAMES, with_fitted_noise
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.regressors import Given
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.correlated.scanning import CorrelatedScan
from schurcast.spectral.periodogram import Frequencies, Scan, extent, with_one_blas_thread
from schurcast.types import (
    Array,
    BackendName,
    Frame,
    Frequency,
    NoiseName,
    Normalization,
    Quantity,
    Times,
)

if TYPE_CHECKING:
    from schurcast.spectral.cube_scans import Scans

NORMALIZATIONS = ("standard", "model", "log", "psd", "amplitude")
_BYTES_PER_BIN = 16  # the power and the frequency
_USE_SEARCH = Note(
    "{search} keeps only the peaks, in any size; or narrow the grid.",
    search=Either("search()", "schurcast search"),
)


def _fit_noise(
    setup: Setup,
    projection: Projection,
    grid: Grid | None,
    listed: Array | None,
    nterms: int,
    noise: str,
    request: BackendRequest,
) -> tuple[Projection, CorrelatedScan | None]:
    """On the CPU, where one series' filter is quickest."""
    low, high = extent(grid, listed)
    step = 1 / (SAMPLES_PER_PEAK * setup.data.span)
    grids = Grids.single(Grid(max(low, 0), step, 1 + int((high - low) / step)))
    correlated = None
    if noise == "fitted":
        projection, points = with_fitted_noise(projection, setup.columns(), grids)
    else:
        host = cpu_backend(request.threads)
        if grid is not None:
            correlated = CorrelatedScan.fit(host, projection, Grids.single(grid), nterms)
        else:
            assert listed is not None
            correlated = CorrelatedScan.fit(host, projection, grids, nterms, np.unique(listed))
        points = correlated.points
    setup.note_noise(points, with_jitter=correlated is None)
    if points.band_peaks is not None and not np.isnan(points.band_peaks.frequency[0]):
        setup.note(points.band_peaks.note(projection.curves, setup.data.bands))
    return projection, correlated


def _listed_frequencies(frequency: ArrayLike | Quantity | None, data: Observations) -> Array:
    listed = to_host(as_floats(data.axis.frequency(frequency, "frequency"), "frequency")).copy()
    flat = listed.reshape(-1)
    refuse_where(~namespace(flat).isfinite(flat), flat, "frequency", "give finite frequencies")
    check_phases(max(map(abs, extent(None, flat))), data.span)
    return listed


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
) -> Scan | Scans:
    """Scores every frequency by what a sinusoid there adds to the model, exactly.

    Args:
        t: Times as numbers or dates, in any order; None for one sample per unit. Or a
            `Reading`, a frame, a `TimeSeries` or a `LightCurve`, which brings its values, errors
            and bands. Or a Series that is indexed by time, or an xarray cube.
        y: The values. NaN and masked ones are left out. The shape (..., N) is many series.
        dy: Their standard errors, or None for equal weights.
        band: Each sample's instrument or filter, as labels of any type. Each gets an offset.
        noise: "fitted" adds a jitter for each band to `dy`, and down-weights outliers.
            "correlated" also fits the noise's covariance, and scores under it.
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
        The spectrum; for many series a `Scans`, whose power has the shape (..., frequencies).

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
    cube = None
    if getattr(t if y is None else y, "ndim", 1) > 1:
        from schurcast.spectral.cube_scans import CubeScan  # with all that surveys need

        cube = CubeScan.of(t, y, dy, band)
    setup = Setup.of(t, y, dy, band, given) if cube is None else cube.setup
    limits = Limits(fmin, fmax, df, pmin, pmax)
    data = setup.data
    grid: Grid | None
    if frequency is None:
        listed = None
        grid = setup.grid(limits, SAMPLES_PER_PEAK * nterms)
        bins = grid.bins
        check_spectrum_fits(bins, _BYTES_PER_BIN, _USE_SEARCH)
        top = max(grid.fmax, limits.in_cycles(data.axis.unit)[1] or 0.0)
    elif any(limit is not None for limit in limits.values):
        raise InputError("frequency= replaces the grid; drop the limits and df, or drop frequency.")
    else:
        listed = _listed_frequencies(frequency, data)
        grid = as_grid(listed.reshape(-1))
        bins = listed.size
        top = extent(grid, listed)[1]
        setup.check_precision(top)
    if cube is not None:
        check_spectrum_fits(bins * cube.cube.layout.series, _BYTES_PER_BIN, _USE_SEARCH)
        return cube.scans(grid, listed, nterms, given, noise, normalization, request)
    projection = setup.project(nterms)
    correlated = None
    if noise != "stated":
        with single_threaded_blas():
            projection, correlated = _fit_noise(
                setup, projection, grid, listed, nterms, noise, request
            )
    elif projection.is_dominated[0]:
        setup.note(
            Note(
                "A few points carry much of the chi-square, and may hide a signal: {points}. "
                "{--noise=fitted} down-weights them, unless they repeat in phase.",
                warns=True,
                points=setup.name_points(projection.far_points()),
            )
        )
    # A listed frequency is summed directly, where four samples cost as much as one bin of a grid.
    work = bins * nterms * (1 if grid is not None else len(data.time) / 4)
    job = partial(
        Scan, setup, projection, Frequencies(grid, listed, top), nterms, normalization, correlated
    )
    return run_on_backend(partial(with_one_blas_thread, job), request, work, setup.device)
