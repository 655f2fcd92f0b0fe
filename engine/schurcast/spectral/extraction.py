"""Pulls sinusoids out of one series."""

import math
from typing import Any

import numpy as np

from ..backend import (
    Array,
    BackendRequest,
    Floats,
    Grid,
    namespace,
    on_device,
    select_backend,
    single_threaded_blas,
    to_host,
)
from ..data.checks import as_floats, real_number, refuse_where, whole_number
from ..data.observations import observe
from ..errors import InputError
from .fit import Fit
from .greedy import GreedySearch
from .grids import check_phases, count_bins, make_grid
from .problem import Problem, pose
from .regressors import parse_given
from .scanning import check_spectrum_fits

_BYTES_A_BIN = 200  # two states, the transforms of a step, and their scores


@single_threaded_blas()
def extract(
    t: Any,
    y: Any,
    dy: Any = None,
    *,
    given: Any = None,
    max_components: int | None = None,
    fmin: Any = None,
    fmax: Any = None,
    df: Any = None,
    known: Any = None,
    false_alarm: float | None = 1e-3,
    refine: bool = True,
    backend: str = "auto",
    threads: int | None = None,
) -> Fit:
    """Finds sinusoids one at a time, each against everything found before it.

    Args:
        t, y, dy, given, fmin, fmax, df, backend, threads: As in `scan`.
        max_components: The most sinusoids to find, not counting `known`.
        known: Frequencies that are fitted but held fixed. They come first in the result.
        false_alarm: The search stops when no peak is this unlikely under the noise level around
            it. None turns the test off, and needs `max_components`.
        refine: Whether frequencies leave the grid and are refitted together after every step.
    """
    request = BackendRequest.parse(backend, threads)
    limit = (
        math.inf if max_components is None else whole_number(max_components, "max_components", 0)
    )
    if false_alarm is not None:
        false_alarm = real_number(false_alarm, "false_alarm", 0, 1, above=True)
    elif max_components is None:
        raise InputError("With false_alarm=None nothing ends the search; give max_components.")
    data = observe(t, y, dy)
    problem = pose(data, parse_given(given, data))
    grid = _without_aliases(make_grid(data, fmin, fmax, df), problem)
    check_spectrum_fits(grid.bins, _BYTES_A_BIN, "Narrow fmin and fmax, or raise df.")
    data.warn_of_precision(grid.fmax)
    engine = select_backend(request, grid.bins * min(limit, 20), on_device(data.time))
    search = GreedySearch(problem, grid, engine, bool(refine), _known_frequencies(known, problem))
    search.run(limit, false_alarm)
    return _report(search)


def _known_frequencies(known: Any, problem: Problem) -> Floats:
    if known is None:
        return np.empty(0)
    frequency = to_host(as_floats(problem.data.axis.frequency(known, "known"), "known")).ravel()
    is_bad = ~(np.isfinite(frequency) & (frequency > 0))
    refuse_where(is_bad, frequency, "known", "give positive, finite frequencies")
    check_phases(frequency.max(initial=0), problem.data.span)
    if len(np.unique(frequency)) < len(frequency):
        raise InputError("known lists a frequency twice; give each once.")
    if 2 * len(frequency) >= problem.freedom:
        raise InputError(
            f"{len(frequency)} known frequencies need more than "
            f"{2 * len(frequency) + problem.columns} samples, and there are "
            f"{len(problem.data.time)}. Give fewer."
        )
    return frequency


def _without_aliases(grid: Grid, problem: Problem) -> Grid:
    """Under exactly even sampling, drops bins that repeat lower ones to the last digit."""
    nyquist = problem.cadence.highest
    covers_them = grid.fmin <= max(1 / problem.data.span, 2 * nyquist - grid.fmax)
    if problem.cadence.exactly_even and grid.fmin < nyquist < grid.fmax and covers_them:
        return grid._replace(bins=count_bins(grid.fmin, nyquist, grid.df))
    return grid


def _report(search: GreedySearch) -> Fit:
    problem, joint, backend = search.problem, search.fit, search.backend
    data, xp = problem.data, namespace(problem.rows)

    def as_given(values: Array) -> Array:
        return to_host(values) if xp is np else xp.asarray(values)

    coefficients = joint.coefficients * problem.scale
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
    basis, offset = problem.rows[:-1], float(data.value[0])
    shares = basis @ (basis[0] * (data.value - offset - as_given(waves)))
    linear = to_host(shares if problem.mix is None else shares @ problem.mix).copy()
    linear[0] += offset
    return Fit(
        frequency=joint.frequency,
        frequency_err=frequency_err,
        amplitude=np.abs(coefficients),
        amplitude_err=amplitude_err * problem.scale,
        phase=-np.angle(coefficients) + 0.0,
        phase_err=np.minimum(phase_err, np.pi),
        snr=snr,
        alias=problem.cadence.alias(joint.frequency),
        residual=data.restore(as_given(joint.residual) * problem.scale / basis[0]),
        fmin=search.grid.fmin,
        fmax=search.grid.fmax,
        backend=backend.name,
        _data=data,
        _regressors=problem.regressors,
        _linear=linear,
    )
