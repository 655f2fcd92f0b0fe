"""Pulls sinusoids out of one series."""

import math
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import BackendRequest, single_threaded_blas
from schurcast.backend.interface import ScanKernels
from schurcast.backend.selection import run_on_backend
from schurcast.data.checks import one_of, real_number, whole_number
from schurcast.data.reading import Reading
from schurcast.errors import InputError
from schurcast.notes import Either, Note
from schurcast.spectral.core.grids import (
    Limits,
    check_spectrum_fits,
)
from schurcast.spectral.core.regressors import Given
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.extraction import design
from schurcast.spectral.extraction.bands import find_band_line
from schurcast.spectral.extraction.evidence import SMALLEST_CHI2
from schurcast.spectral.extraction.fit import DEFAULT_FALSE_ALARM, Fit
from schurcast.spectral.extraction.greedy import GreedySearch
from schurcast.spectral.extraction.report import report
from schurcast.spectral.extraction.rules import Rules, known_frequencies, make_rules
from schurcast.spectral.extraction.tides import Tides, with_tides
from schurcast.spectral.extraction.weighting import (
    NoiseChoice,
    Weighting,
    with_covariance,
    with_jitter,
)
from schurcast.types import Array, BackendName, Floats, Frame, Frequency, Progress, Quantity, Times

_BYTES_PER_BIN = 200  # a few states, the transforms of a step, and their scores
_BYTES_PER_PLAIN_BIN = 16
_NOISE_ROUNDS = 5  # of the noise's fit and the search in turn; two or three nearly always settle
_NOISELESS = 1e4 * SMALLEST_CHI2  # a residual that is too near its rounding to have a noise
_MAX_BAND_LINES = 8  # each starts the search again
# Each step waits for the device a few dozen times, which only a large grid repays.
_LEAST_GPU_BINS = 2e6
_USUAL_LINES = 20
_MAX_ORDER = 30


@single_threaded_blas()
def extract(
    t: Times | Reading | Frame | None,
    y: ArrayLike | None = None,
    dy: ArrayLike | None = None,
    *,
    band: ArrayLike | None = None,
    given: Given | None = None,
    noise: NoiseChoice = "auto",
    max_components: int | None = None,
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
    df: Frequency | None = None,
    pmin: float | Quantity | None = None,
    pmax: float | Quantity | None = None,
    known: ArrayLike | Quantity | Tides | None = None,
    combinations: int | None = None,
    false_alarm: float | None = 1e-3,
    refine: bool = True,
    progress: Progress | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Fit:
    """Finds sinusoids one at a time, each against everything found before it.

    Args:
        t: Times as numbers or dates, in any order; None for one sample per unit. Or a
            `Reading`, a frame, a `TimeSeries` or a `LightCurve`, which brings its values, errors
            and bands.
        y: The values. NaN and masked ones are left out.
        dy: Their standard errors, or None for equal weights.
        band: Each sample's instrument or filter, as labels of any type. Each gets an offset.
        given: What the model holds besides the mean: "linear", "quadratic" or "cubic", an (N, k)
            array, N labels (one offset each), an earlier `Fit`, or a list of these.
        noise: What the fit is weighted with. "stated" keeps to `dy`, "fitted" adds a jitter for
            each band and down-weights outliers, and "correlated" fits a whole covariance. "auto"
            takes the simplest that the residuals allow. Every choice tests the lines against
            correlated noise.
        max_components: The most sinusoids to find, not counting `known`.
        fmin: The lowest frequency, in cycles per unit of `t` (per day for dates).
        fmax: The highest frequency; by default the highest that the sampling resolves.
        df: The grid's spacing; by default a fifth of a peak's width.
        pmin: The shortest period, in place of `fmax`.
        pmax: The longest period, in place of `fmin`.
        known: Frequencies that are fitted but held fixed. They come first in the result. With
            `Tides`, no others are searched for unless `max_components` is given.
        combinations: Lines at sums, differences and multiples of stronger ones, up to this order,
            are labelled, and their frequencies are tied. f1+f2 has the order 2.
        false_alarm: The search stops when no peak is this unlikely under the noise level around
            it. None turns the test off, and needs `max_components`.
        refine: Whether frequencies leave the grid and are refitted together after every step.
        progress: Is called with the number of sinusoids that have just been found.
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
    limit = math.inf
    if max_components is not None:
        limit = whole_number(max_components, "max_components", 0)
    if false_alarm is not None:
        false_alarm = real_number(false_alarm, "false_alarm", 0, 1, above=True)
    elif max_components is None:
        raise InputError(
            Note("With false_alarm=None nothing ends the search; give {--max-components}.")
        )
    one_of(noise, "noise", get_args(NoiseChoice))
    order = 0 if combinations is None else whole_number(combinations, "combinations", 0, _MAX_ORDER)
    if order and not refine:
        off = Either(python="refine=False", command="--no-refine")
        raise InputError(Note("{--combinations} needs refined frequencies; drop {off}.", off=off))
    setup = Setup.of(t, y, dy, band, given)
    has_tides = isinstance(known, Tides)
    if isinstance(known, Tides):
        setup = with_tides(setup, known)
        known = None
        limit = max_components or 0
    fixed = known_frequencies(known, setup)
    limits = Limits(fmin=fmin, fmax=fmax, df=df, pmin=pmin, pmax=pmax)
    rules = make_rules(setup, limits, len(fixed), limit, false_alarm, bool(refine))
    # A long record gains little by a covariance, and tides are by custom plain least squares.
    is_long = len(setup.data.time) > design.LONG_SERIES
    may_whiten = noise == "correlated" or (noise == "auto" and not is_long and not has_tides)
    rules = replace(
        rules, progress=progress, combinations=order, may_whiten=may_whiten, has_tides=has_tides
    )
    is_plain = refine and df is None and is_long and not may_whiten
    needed = _BYTES_PER_PLAIN_BIN if is_plain else _BYTES_PER_BIN
    remedy = Note("Narrow {--fmin} and {--fmax}, or raise {--df}.")
    check_spectrum_fits(rules.grid.bins, needed, remedy)
    work = rules.grid.bins * min(limit, _USUAL_LINES) * (rules.grid.bins >= _LEAST_GPU_BINS)
    job = partial(_extract, setup, rules, fixed, noise)
    return run_on_backend(job, request, work, setup.device)


def _extract(
    setup: Setup, rules: Rules, fixed: Floats, noise: NoiseChoice, backend: ScanKernels
) -> Fit:
    """A line that only some bands have joins the regressors, and the search starts again."""
    for band_count in range(_MAX_BAND_LINES + 1):
        search = _search(setup, rules, fixed, noise, backend)
        if band_count == _MAX_BAND_LINES or (line := find_band_line(setup, search)) is None:
            break
        regressors = setup.regressors
        regressors = replace(
            regressors,
            band_frequencies=(*regressors.band_frequencies, line),
            bands=len(setup.data.bands),
        )
        setup = replace(setup, regressors=regressors)
        rules = replace(rules, limit=rules.limit - 1, progress=None)
    return report(setup, search, band_count)


def _search(
    setup: Setup, rules: Rules, fixed: Floats, noise: NoiseChoice, backend: ScanKernels
) -> GreedySearch:
    """Adds lines and refits the noise in turn, for as long as that changes the weighting.

    The first round takes the noise as white, since a covariance would absorb the strongest lines.
    """
    search = GreedySearch(Weighting.as_stated(setup, noise != "stated"), backend, rules)
    search.start_from(fixed, np.zeros(len(fixed), dtype=bool))
    lines_in_covariance = -1  # how many there were when it was fitted
    for attempt in range(_NOISE_ROUNDS if noise != "stated" else 0):
        fit = search.fit
        present = search.weighting
        if fit.chi2 < _NOISELESS or len(fit) == lines_in_covariance:
            break
        weighting = None
        is_forced = noise == "correlated"
        if rules.may_whiten and attempt > 0 and (is_forced or search.evidence.is_red(fit)):
            model = search.evidence.model_columns(fit)
            weighting = with_covariance(setup, present, fit, model, rules.grid, always=is_forced)
        lines_in_covariance = -1 if weighting is None else len(fit)
        if weighting is None:
            weighting = with_jitter(setup, present, fit, rules.grid, always=noise == "fitted")
        if weighting.projection is present.projection:
            search.weighting = weighting
            if attempt > 0:
                break
        else:
            search = GreedySearch(weighting, backend, rules)
            search.start_from(fit.frequency, fit.free, fit.coefficients * present.scale)
        del fit, present  # a long record's residuals are large
        search.add_all()
    search.run()
    return search


def find_frequencies(
    time: Floats, value: Array, limits: Limits, most: int, backend: ScanKernels
) -> Floats:
    """Those of the significant lines on a linear trend, with equal weights and no notes."""
    setup = Setup.of(time, value, None, None, "linear")
    rules = make_rules(setup, limits, 0, most, DEFAULT_FALSE_ALARM, refine=True)
    search = GreedySearch(Weighting.as_stated(setup), backend, rules)
    search.run()
    search.finish()
    return search.fit.frequency
