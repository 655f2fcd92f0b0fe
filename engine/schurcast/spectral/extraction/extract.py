"""Pulls sinusoids out of one series."""

import math

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import (
    BackendRequest,
    Grid,
    namespace,
    on_device,
    select_backend,
    single_threaded_blas,
    to_host,
)
from schurcast.data.checks import as_floats, real_number, refuse_where, whole_number
from schurcast.data.observations import as_observations
from schurcast.errors import InputError
from schurcast.spectral.core.grids import check_phases, check_spectrum_fits, count_bins, make_grid
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.regressors import Given, parse_given
from schurcast.spectral.extraction.fit import Fit
from schurcast.spectral.extraction.greedy import GreedySearch
from schurcast.types import Array, BackendName, Floats, Frequency, Quantity, Times

_BYTES_PER_BIN = 200  # two states, the transforms of a step, and their scores


@single_threaded_blas()
def extract(
    t: Times | None,
    y: ArrayLike,
    dy: ArrayLike | None = None,
    *,
    given: Given | None = None,
    max_components: int | None = None,
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
    df: Frequency | None = None,
    known: ArrayLike | Quantity | None = None,
    false_alarm: float | None = 1e-3,
    refine: bool = True,
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Fit:
    """Finds sinusoids one at a time, each against everything found before it.

    Args:
        t: Times as numbers or dates, in any order; None for one sample per unit.
        y: The values. NaN and masked ones are left out.
        dy: Their standard errors, or None for equal weights.
        given: What the model holds besides the mean: "linear", "quadratic" or "cubic", an (N, k)
            array, N labels (one offset each), an earlier `Fit`, or a list of these.
        max_components: The most sinusoids to find, not counting `known`.
        fmin: The lowest frequency, in cycles per unit of `t` (per day for dates).
        fmax: The highest frequency; by default the highest that the sampling resolves.
        df: The grid's spacing; by default a fifth of a peak's width.
        known: Frequencies that are fitted but held fixed. They come first in the result.
        false_alarm: The search stops when no peak is this unlikely under the noise level around
            it. None turns the test off, and needs `max_components`.
        refine: Whether frequencies leave the grid and are refitted together after every step.
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all.

    Returns:
        The sinusoids, with their standard errors.

    Example:
        ```python
        import schurcast as sc

        fit = sc.extract(*sc.read("examples/co2.csv"), given="quadratic")
        print(fit.to_frame())
        ```
    """
    request = BackendRequest.parse(backend, threads)
    limit = (
        math.inf if max_components is None else whole_number(max_components, "max_components", 0)
    )
    if false_alarm is not None:
        false_alarm = real_number(false_alarm, "false_alarm", 0, 1, above=True)
    elif max_components is None:
        raise InputError("With false_alarm=None nothing ends the search; give max_components.")
    data = as_observations(t, y, dy)
    projection = project_model(data, parse_given(given, data))
    grid = _without_aliases(make_grid(data, fmin, fmax, df), projection)
    check_spectrum_fits(grid.bins, _BYTES_PER_BIN, "Narrow fmin and fmax, or raise df.")
    data.warn_of_precision(grid.fmax)
    engine = select_backend(request, grid.bins * min(limit, 20), on_device(data.time))
    search = GreedySearch(
        projection, grid, engine, bool(refine), _known_frequencies(known, projection)
    )
    search.run(limit, false_alarm)
    return _report(search)


def _known_frequencies(known: ArrayLike | Quantity | None, projection: Projection) -> Floats:
    if known is None:
        return np.empty(0)
    frequency = to_host(as_floats(projection.data.axis.frequency(known, "known"), "known")).ravel()
    is_bad = ~(np.isfinite(frequency) & (frequency > 0))
    refuse_where(is_bad, frequency, "known", "give positive, finite frequencies")
    check_phases(frequency.max(initial=0), projection.data.span)
    if len(np.unique(frequency)) < len(frequency):
        raise InputError("known lists a frequency twice; give each once.")
    if 2 * len(frequency) >= projection.dof:
        raise InputError(
            f"{len(frequency)} known frequencies need more than "
            f"{2 * len(frequency) + projection.columns} samples, and there are "
            f"{len(projection.data.time)}. Give fewer."
        )
    return frequency


def _without_aliases(grid: Grid, projection: Projection) -> Grid:
    """Under exactly even sampling, drops bins that repeat lower ones to the last digit."""
    nyquist = projection.cadence.highest
    covers_them = grid.fmin <= max(1 / projection.data.span, 2 * nyquist - grid.fmax)
    if projection.cadence.exactly_even and grid.fmin < nyquist < grid.fmax and covers_them:
        return grid._replace(bins=count_bins(grid.fmin, nyquist, grid.df))
    return grid


def _report(search: GreedySearch) -> Fit:
    projection, joint, backend = search.projection, search.fit, search.backend
    data, xp = projection.data, namespace(projection.rows)

    def as_given(values: Array) -> Array:
        return to_host(values) if xp is np else xp.asarray(values)

    coefficients = joint.coefficients * projection.scale
    noise = np.sqrt(search.noise_variance())
    frequency_err, amplitude_err, phase_err = (noise * error for error in joint.unit_errors())
    with np.errstate(divide="ignore", invalid="ignore"):
        # sqrt(pi) sigma is the mean amplitude that the noise has at one frequency.
        snr = np.nan_to_num(
            np.abs(joint.coefficients) / (math.sqrt(math.pi) * noise), posinf=np.inf
        )
    waves = backend.synthesize(
        search.design.time, backend.to_device(joint.frequency), backend.to_device(coefficients)
    )
    basis, offset = projection.rows[:-1], float(data.value[0])
    shares = basis @ (basis[0] * (data.value - offset - as_given(waves)))
    linear = to_host(shares if projection.mix is None else shares @ projection.mix).copy()
    linear[0] += offset
    return Fit(
        frequency=joint.frequency,
        frequency_err=frequency_err,
        amplitude=np.abs(coefficients),
        amplitude_err=amplitude_err * projection.scale,
        phase=-np.angle(coefficients) + 0.0,
        phase_err=np.minimum(phase_err, np.pi),
        snr=snr,
        alias=projection.cadence.alias(joint.frequency),
        residual=data.restore(as_given(joint.residual) * projection.scale / basis[0]),
        fmin=search.grid.fmin,
        fmax=search.grid.fmax,
        backend=backend.name,
        _data=data,
        _regressors=projection.regressors,
        _linear=linear,
    )
