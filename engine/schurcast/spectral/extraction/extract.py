"""Pulls sinusoids out of one series."""

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import (
    BackendRequest,
    single_threaded_blas,
    to_host,
)
from schurcast.backend.interface import ScanKernels
from schurcast.backend.selection import run_on_backend
from schurcast.data.checks import as_floats, one_of, real_number, refuse_where, whole_number
from schurcast.data.reading import Reading
from schurcast.errors import InputError
from schurcast.spectral.core import significance
from schurcast.spectral.core.cadence import nyquist_alias
from schurcast.spectral.core.grids import (
    SAMPLES_PER_PEAK,
    Limits,
    check_phases,
    check_spectrum_fits,
)
from schurcast.spectral.core.refinement import highest_bins
from schurcast.spectral.core.regressors import Given
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.extraction.combinations import Combinations
from schurcast.spectral.extraction.design import LONG_SERIES
from schurcast.spectral.extraction.doubts import Doubts
from schurcast.spectral.extraction.evidence import SMALLEST_CHI2
from schurcast.spectral.extraction.fit import Fit
from schurcast.spectral.extraction.greedy import GreedySearch, Rules
from schurcast.spectral.extraction.terms import linear_coefficients
from schurcast.spectral.extraction.tides import Tides, with_constituents_as_lines, with_tides
from schurcast.spectral.extraction.weights import differ, noise_called_for
from schurcast.types import Array, BackendName, Floats, Frame, Frequency, Progress, Quantity, Times

_BYTES_PER_BIN = 200  # a few states, the transforms of a step, and their scores
_BYTES_PER_PLAIN_BIN = 16
_NOISE_ROUNDS = 4
_LEAST_GPU_BINS = 2e6
_MAX_ORDER = 30


@single_threaded_blas()
def extract(
    t: Times | Reading | Frame | None,
    y: ArrayLike | None = None,
    dy: ArrayLike | None = None,
    *,
    band: ArrayLike | None = None,
    given: Given | None = None,
    noise: Literal["auto", "stated", "fitted"] = "auto",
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
        noise: "fitted" fits a jitter for each band and down-weights outliers, "stated" keeps to
            `dy`, and "auto" fits where the residuals call for it.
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
    limit = (
        math.inf if max_components is None else whole_number(max_components, "max_components", 0)
    )
    if false_alarm is not None:
        false_alarm = real_number(false_alarm, "false_alarm", 0, 1, above=True)
    elif max_components is None:
        raise InputError("With false_alarm=None nothing ends the search; give max_components.")
    one_of(noise, "noise", ("auto", "stated", "fitted"))
    order = 0 if combinations is None else whole_number(combinations, "combinations", 0, _MAX_ORDER)
    if order and not refine:
        raise InputError("combinations needs refined frequencies; drop refine=False.")
    setup = Setup.of(t, y, dy, band, given)
    has_tides = isinstance(known, Tides)
    if isinstance(known, Tides):
        setup, known, limit = with_tides(setup, known), None, max_components or 0
    fixed = _known_frequencies(known, setup)
    rules = make_rules(
        setup, Limits(fmin, fmax, df, pmin, pmax), len(fixed), limit, false_alarm, bool(refine)
    )
    rules = replace(rules, progress=progress, combinations=order, has_tides=has_tides)
    is_plain = refine and df is None and len(setup.data.time) > LONG_SERIES
    needed = _BYTES_PER_PLAIN_BIN if is_plain else _BYTES_PER_BIN
    check_spectrum_fits(rules.grid.bins, needed, "Narrow fmin and fmax, or raise df.")
    # Each step waits for the device a few dozen times, which only a large grid repays.
    work = rules.grid.bins * min(limit, 20) * (rules.grid.bins >= _LEAST_GPU_BINS)
    return run_on_backend(
        partial(_extract, setup, rules, fixed, noise), request, work, setup.device
    )


def _extract(setup: Setup, rules: Rules, fixed: Floats, noise: str, engine: ScanKernels) -> Fit:
    """Searches, refits the noise to what is left, and goes on for as long as that changes the
    weights.
    """
    search = GreedySearch(setup.project(), engine, rules)
    search.start_from(fixed, np.zeros(len(fixed), dtype=bool))
    fitted, error = None, setup.data.error
    for attempt in range(_NOISE_ROUNDS if noise != "stated" else 0):
        fit, weight = search.fit, search.projection.rows[0]
        if fit.chi2 < 1e4 * SMALLEST_CHI2:
            break
        residual = to_host(fit.residual) * search.projection.scale[0] / weight
        latest = noise_called_for(setup, residual, fit.dof, rules.grid, noise == "fitted")
        wanted = setup.data.error if latest is None else latest.errors(setup.data.error, residual)
        del residual
        if wanted is not error and ((latest is None) != (fitted is None) or differ(weight, wanted)):
            amplitudes = fit.coefficients * search.projection.scale[0]
            search = GreedySearch(setup.project(error=wanted), engine, rules)
            search.start_from(fit.frequency, fit.free, amplitudes)
            fitted, error = latest, wanted
        elif attempt > 0:
            fitted = latest
            break
        del fit
        search.add_all()
    search.run()
    if fitted is not None:
        setup.note_noise(fitted, with_jitter=True)
    result = _report(setup, search, None if fitted is None else error)
    return with_constituents_as_lines(result, setup, search) if rules.has_tides else result


def make_rules(
    setup: Setup, limits: Limits, known: int, limit: float, false_alarm: float | None, refine: bool
) -> Rules:
    grid, cadence = setup.grid(limits, SAMPLES_PER_PEAK, ends_on_top=refine), setup.cadence
    rate = float(cadence.rate[0]) if cadence.is_exact[0] else None
    # Under exactly even sampling, bins above the Nyquist frequency repeat lower ones.
    if (
        rate
        and grid.fmin < rate / 2 < grid.fmax
        and grid.fmin <= max(1 / setup.data.span, rate - grid.fmax)
    ):
        top = replace(limits, fmax=rate / 2, pmin=None)
        grid = setup.grid(top, SAMPLES_PER_PEAK, ends_on_top=refine)
    return Rules(grid, limits.df is not None, rate, known, known + limit, false_alarm, refine)


def _known_frequencies(known: ArrayLike | Quantity | None, setup: Setup) -> Floats:
    if known is None:
        return np.empty(0)
    data, projection = setup.data, setup.project()
    frequency = to_host(as_floats(data.axis.frequency(known, "known"), "known")).ravel()
    is_bad = ~(np.isfinite(frequency) & (frequency > 0))
    refuse_where(is_bad, frequency, "known", "give positive, finite frequencies")
    check_phases(frequency.max(initial=0), data.span)
    if len(np.unique(frequency)) < len(frequency):
        raise InputError("known lists a frequency twice; give each once.")
    if 2 * len(frequency) >= projection.dof[0]:
        raise InputError(
            f"{len(frequency)} known frequencies need more than "
            f"{2 * len(frequency) + projection.columns} samples, and there are "
            f"{len(data.time)}. Give fewer."
        )
    return frequency


def _why_it_stopped(search: GreedySearch) -> str:
    fit, rules = search.fit, search.rules
    if rules.has_tides and rules.limit == 0:
        return "Only the tides were fitted; give max_components to search for further lines."
    if len(fit) >= rules.limit:
        return (
            f"The search stopped at max_components, with {len(fit) - rules.known} line(s); there "
            "may be more."
        )
    if not search.has_room(fit):
        cause = "the samples allow no more lines" if fit.dof <= 3 else "only rounding error is left"
        return f"The search stopped because {cause}."
    if rules.false_alarm is None:
        return "The search stopped because no further frequency lowers the chi-square."
    text = (
        f"The search stopped because no further peak has a false alarm below {rules.false_alarm:g}"
    )
    bins, power = highest_bins(search.model.power, 1, 1, 0.5)
    if (
        len(bins)
        and significance.false_alarm(power, fit.dof, search.evidence.all_trials, 1)[0]
        < rules.false_alarm / 10
    ):
        return (
            f"{text}. The highest, at {search.spectrum.grid.at(bins[0]):.6g}, would be "
            "significant in white noise, but the noise is correlated and could have made it. A "
            "trend or other regressors may lower that noise."
        )
    return f"{text} under the noise around it."


def _report(setup: Setup, search: GreedySearch, error: Floats | None) -> Fit:
    at_edge = search.finish()
    projection, joint, backend, data = (
        search.projection,
        search.fit,
        search.design.backend,
        setup.data,
    )
    scale, amplitude = float(projection.scale[0]), np.maximum(np.abs(joint.coefficients), 1e-150)
    setup.note(_why_it_stopped(search))
    unit, level = (
        search.evidence.variances(search.model) if len(joint) else (np.empty((3, 0)), np.empty(0))
    )
    doubts = Doubts(setup, search)
    # Where the phase is lost, the amplitude could be any larger one too.
    unit[0] = np.where(doubts.inseparable(unit), unit[:2].max(axis=0), unit[0])
    is_nyquist = (joint.frequency == search.nyquist) & ~doubts.is_known
    unit[0, is_nyquist] = 1.0
    radial, angular, drift = np.sqrt(unit * level)
    frequency_err = drift / (np.pi * data.span * amplitude)
    with np.errstate(divide="ignore", invalid="ignore"):
        # sqrt(pi) sigma is the mean amplitude that the noise has at one frequency.
        snr = np.nan_to_num(np.abs(joint.coefficients) / np.sqrt(math.pi * level), posinf=np.inf)
    notes, labels = doubts.all(at_edge, frequency_err, level), tuple[str, ...]()
    if search.rules.combinations:
        found = Combinations.among(
            joint, frequency_err, search.rules.known, search.rules.combinations
        )
        (joint, frequency_err), labels = found.tie(joint, frequency_err), found.labels

    coefficients = joint.coefficients * scale
    waves = backend.synthesize(
        search.design.time, *map(backend.to_device, (joint.frequency, coefficients))
    )
    linear = linear_coefficients(projection, setup.columns(), data.value - to_host(waves))
    residual = data.restore(to_host(joint.residual) * scale / projection.rows[0])
    return Fit(
        frequency=joint.frequency,
        frequency_err=frequency_err,
        amplitude=np.abs(coefficients),
        amplitude_err=radial * scale,
        phase=-np.angle(coefficients) + 0.0,
        phase_err=np.minimum(angular / amplitude, np.pi),
        snr=snr,
        alias=nyquist_alias(joint.frequency, setup.cadence.rate),
        residual=backend.to_device(residual) if setup.device is not None else residual,
        fmin=search.rules.grid.fmin,
        fmax=search.rules.grid.fmax,
        backend=backend.name,
        notes=tuple(setup.notes),
        _line_notes=tuple(notes),
        _labels=labels,
        _data=data,
        _regressors=setup.regressors,
        _linear=linear,
        _fitted_error=error,
    )


def find_frequencies(
    time: Floats, value: Array, limits: Limits, most: int, backend: ScanKernels
) -> Floats:
    """Those of the significant lines on a linear trend, with equal weights and no notes."""
    setup = Setup.of(time, value, None, None, "linear")
    search = GreedySearch(setup.project(), backend, make_rules(setup, limits, 0, most, 1e-3, True))
    search.run()
    search.finish()
    return search.fit.frequency
