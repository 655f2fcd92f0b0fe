"""From a finished search to its `Fit`: the errors, the notes, and why it stopped."""

import math
from dataclasses import replace

import numpy as np

from schurcast.backend import to_host
from schurcast.notes import Note
from schurcast.spectral.core import significance
from schurcast.spectral.core.cadence import nyquist_alias
from schurcast.spectral.core.refinement import highest_bins
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.correlated.noise import Noise
from schurcast.spectral.extraction.bands import band_lines
from schurcast.spectral.extraction.cautions import Cautions
from schurcast.spectral.extraction.combinations import Combinations
from schurcast.spectral.extraction.fit import Fit, LineTable
from schurcast.spectral.extraction.greedy import GreedySearch
from schurcast.spectral.extraction.joint import JointFit
from schurcast.spectral.extraction.terms import fit_linear
from schurcast.spectral.extraction.tides import constituent_lines
from schurcast.types import Booleans, Floats

_WORTH_NAMING = 0.05  # the false alarm of a candidate that failed
_TINY = 1e-150  # an amplitude whose square is still a number


def report(setup: Setup, search: GreedySearch, band_count: int) -> Fit:
    """`band_count`: how many of the regressors' lines for each band were found by this search."""
    data, weighting, backend = setup.data, search.weighting, search.design.backend
    regressors = setup.regressors
    tides = regressors.constituents if search.rules.has_tides else None
    at_edge = search.finish()
    noise = None if weighting.noise is None else Noise._of(weighting.noise, data)
    if noise is not None:
        setup.note(noise._note(data.axis.unit))
    if weighting.points is not None:
        setup.note_noise(weighting.points, with_jitter=noise is None)
    setup.note(_why_it_stopped(search, band_count))
    joint, lines = _found_lines(setup, search, at_edge, 1 + len(tides.labels if tides else ()))

    on_device = map(backend.to_device, (joint.frequency, joint.coefficients * weighting.scale))
    rest = data.value - to_host(backend.synthesize(search.design.time, *on_device))
    columns = setup.columns()
    linear = fit_linear(weighting, columns, rest)
    coefficients = linear.coefficients
    if weighting.whitened is None:
        residual = weighting.residual(joint)
    else:
        residual = rest - coefficients[0] - coefficients[1:] @ np.reshape(columns, (-1, len(rest)))
    residual = data.restore(residual)

    if band_count:
        lines = lines.joined(band_lines(setup, search, linear, band_count))
    if tides is not None:
        constituents, places = constituent_lines(setup, search, linear)
        lines = constituents.joined(lines)
        coefficients = np.delete(coefficients, places)
        regressors = replace(regressors, constituents=None)
    is_reweighted = weighting.points is not None or noise is not None
    return Fit(
        frequency=lines.frequency,
        frequency_err=lines.frequency_err,
        amplitude=lines.amplitude,
        amplitude_err=lines.amplitude_err,
        phase=lines.phase,
        phase_err=lines.phase_err,
        snr=lines.snr,
        alias=nyquist_alias(lines.frequency, setup.cadence.rate),
        residual=backend.to_device(residual) if setup.device is not None else residual,
        fmin=search.rules.grid.fmin,
        fmax=search.rules.grid.fmax,
        backend=backend.name,
        notes=tuple(setup.notes),
        noise=noise,
        _line_notes=tuple(lines.remarks),
        _labels=lines.labels,
        _constituents=tides,
        _band_lines=band_count,
        _data=data,
        _regressors=regressors,
        _linear=coefficients,
        _fitted_error=weighting.projection.curves.error if is_reweighted else None,
    )


def _found_lines(
    setup: Setup, search: GreedySearch, at_edge: Booleans, first_number: int
) -> tuple[JointFit, LineTable]:
    """The fit, with any combinations tied, and its lines in the data's units."""
    joint, rules = search.fit, search.rules
    scale = search.weighting.scale
    amplitude = np.maximum(np.abs(joint.coefficients), _TINY)
    unit: Floats = np.empty((3, 0))
    level: Floats = np.empty(0)
    if len(joint):
        unit, level = search.evidence.variances(search.model)
    cautions = Cautions(setup, search, first_number)
    # Where the phase is lost, the amplitude could be any larger one too.
    unit[0] = np.where(cautions.inseparable(unit), unit[:2].max(axis=0), unit[0])
    # At the Nyquist frequency the cosine is +-1 at every sample.
    unit[0, (joint.frequency == rules.nyquist) & ~cautions.is_known] = 1.0
    radial, angular, drift = np.sqrt(unit * level)
    frequency_err = drift / (np.pi * setup.data.span * amplitude)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The noise's cosine and sine each have the variance 2 level, so its amplitude is Rayleigh
        # distributed with the mean sqrt(pi level).
        snr = np.nan_to_num(np.abs(joint.coefficients) / np.sqrt(math.pi * level), posinf=np.inf)
    remarks = cautions.all(at_edge, frequency_err, level)
    labels: tuple[str, ...] = ()
    if rules.combinations:
        found = Combinations.among(joint, frequency_err, rules.known, rules.combinations)
        joint, frequency_err = found.tie(joint, frequency_err)
        labels = found.labels
    return joint, LineTable(
        frequency=joint.frequency,
        frequency_err=frequency_err,
        amplitude=np.abs(joint.coefficients * scale),
        amplitude_err=radial * scale,
        phase=-np.angle(joint.coefficients) + 0.0,  # never -0
        phase_err=np.minimum(angular / amplitude, np.pi),
        snr=snr,
        remarks=list(remarks),
        labels=labels,
    )


def _why_it_stopped(search: GreedySearch, band_count: int) -> Note:
    fit, rules = search.fit, search.rules
    count = len(fit) - rules.known + band_count
    if rules.has_tides and rules.limit == 0 and count == 0:
        return Note(
            "Only the tides were fitted; give {--max-components} to search for further lines."
        )
    if len(fit) >= rules.limit:
        kind = "The search stopped at {--max-components}, with {count} line(s); there may be more."
        return Note(kind, count=count)
    if not search.has_room(fit):
        cause = "the samples allow no more lines" if fit.dof <= 3 else "only rounding error is left"
        return Note("The search stopped because {cause}.", cause=cause)
    if rules.false_alarm is None:
        return Note("The search stopped because no further frequency lowers the chi-square.")
    stopped = "The search stopped because no further peak has a false alarm below {limit:g}"
    miss = search.nearest_miss
    if miss.after is not None and len(miss.after) == len(fit) and miss.false_alarm < _WORTH_NAMING:
        return Note(
            stopped + ". The next, at {frequency:.6g}, has {chance:.2g}; a higher {--false-alarm} "
            "would admit it.",
            limit=rules.false_alarm,
            frequency=miss.frequency,
            chance=miss.false_alarm,
        )
    bins, power = highest_bins(search.white_power(), 1, 1, 0.5)
    chance = significance.false_alarm(power, fit.dof, search.evidence.all_trials, 1)
    if len(bins) and chance[0] < rules.false_alarm / 10:
        return Note(
            stopped + ". The highest, at {frequency:.6g}, would be significant in white noise, but "
            "the noise is correlated and could have made it. A trend or other regressors may lower "
            "that noise.",
            limit=rules.false_alarm,
            frequency=float(search.spectrum.grid.at(bins[0])),
        )
    return Note(stopped + " under the noise around it.", limit=rules.false_alarm)
