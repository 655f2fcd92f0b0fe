"""The family of noise models, and their fit by restricted likelihood.

The covariance is sigma^2 (white + a power law of four exponentials + a Matern-3/2 term), with
sigma^2 profiled out. docs/noise.md states it, and kernels/noise.cuh is the compiled form.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from schurcast.backend import ScanKernels, to_host
from schurcast.backend.kalman import Term, whiten
from schurcast.backend.sources import source
from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.types import Booleans, Floats, Integers

CONSTANTS = {
    name: float(text)
    for name, text in re.findall(r"\nconstexpr \w+ (\w+) = (\S+);", source("noise_constants.cuh"))
}
POWER_LAW_TERMS = int(CONSTANTS["POWER_LAW_TERMS"])
TERM_PRICE = CONSTANTS["TERM_PRICE"]
_MAX_JITTERS = int(CONSTANTS["MAX_JITTERS"])
_SLOPE_UNIT = CONSTANTS["SLOPE_UNIT"]

# A model's record, as in the kernels: flags for its terms, its parameters, and how well it fits.
_HAS_POWER_LAW = 1
_HAS_SMOOTH = 2
_POWER_LAW = 1  # ln(strength), ln(longest time scale / span), slope / _SLOPE_UNIT
_SMOOTH = 4  # ln(strength), ln(time scale / span)
_JITTER = 6  # ln(jitter) of each band
_DEVIANCE = _JITTER + _MAX_JITTERS
_CHI_SQUARE = _DEVIANCE + 1
_RECORD = _CHI_SQUARE + 1

_VARIANCE_RANGE = 1e9  # around the median's; the kernels multiply 16 variances together
_MOSTLY = 0.8
_DEPENDENT = 1e-11  # the share of a column's squared length below which it adds no direction
_EVALUATIONS = 100  # of the likelihood in a usual fit, for the cost of a launch


@dataclass(frozen=True)
class NoiseSamples:
    """What the covariance of a batch depends on, besides its parameters.

    Sample i has the white variance (stated[i] + j share[i]) / g, where j is its band's jitter and
    g is the geometric mean of 1 + j over the bands.
    """

    segments: Segments
    time: Floats
    stated: Floats  # dy^2 over its median
    share: Floats  # 1; for an outlier, both this and `stated` are inflated
    band: Integers  # the number of the sample's jitter
    is_copy: Booleans  # of another row; its variance is inflated until it says nothing
    jitters: Integers  # (series,), as are the next two
    span: Floats
    shortest: Floats  # ln(the shortest time scale / span)

    @classmethod
    def of(cls, curves: Curves, with_jitter: bool = True) -> "NoiseSamples":
        segments = curves.segments
        ones = np.ones(len(curves.time))
        stated = ones
        if curves.error is not None:
            error = np.where(curves.error > 0, curves.error, 1.0)
            ratio = error / segments.expand(segments.quantile(error, 0.5))
            stated = np.clip(ratio, _VARIANCE_RANGE**-0.5, _VARIANCE_RANGE**0.5) ** 2
        band = np.zeros(len(ones), np.int64)
        if curves.band is not None and with_jitter:
            band = _bands_by_size(segments, curves.band)
        jitters = segments.max(band) + 1
        # Beside equal errors in one band, a jitter would only change the scale.
        is_idle = (jitters == 1) & (segments.min(stated) == segments.max(stated))
        jitters[is_idle | (not with_jitter)] = 0

        # Half the lower quartile of the positive gaps.
        gaps = _gaps(segments, curves.time)
        is_positive = gaps > 0
        close = Segments(segments.sum(is_positive)).quantile(gaps[is_positive], 0.25)
        is_copy = _copies(curves, is_positive)
        share = np.where(is_copy, _VARIANCE_RANGE, 1.0)
        return cls(
            segments=segments,
            time=curves.time,
            stated=stated * share,
            share=share,
            is_copy=is_copy,
            band=band,
            jitters=jitters,
            span=curves.span,
            shortest=np.log(close / 2 / curves.span),
        )

    def usable(self, dof: Floats | Integers) -> Floats:
        """Without the copies. 0 stays 0."""
        return np.maximum(dof - self.segments.sum(self.is_copy), 1.0) * (dof > 0)

    def inflated(self, factor: Floats) -> "NoiseSamples":
        """With each sample's white variance multiplied by a factor."""
        factor = np.minimum(factor, _VARIANCE_RANGE**2 / np.maximum(self.stated, self.share))
        return replace(self, stated=self.stated * factor, share=self.share * factor)

    def white(self, models: "NoiseModels") -> Floats:
        """Each sample's white variance, in units of sigma^2."""
        jitter, scale = models.jitters(self.jitters)
        owner = self.segments.owner
        return (self.stated + self.share * jitter[owner, self.band]) * scale[owner]


def _gaps(segments: Segments, time: Floats) -> Floats:
    """Before each sample, and 0 before a series' first."""
    gaps = np.diff(time, prepend=time[0])
    gaps[segments.starts] = 0.0
    return gaps


def _copies(curves: Curves, has_gap: Booleans) -> Booleans:
    """Rows that repeat an earlier one exactly, as after a join. They would seem free of noise.

    Replicates of whole numbers also agree now and then, so most tied rows of a series must.
    """
    segments = curves.segments
    is_copy = np.zeros(len(has_gap), dtype=bool)
    if np.count_nonzero(~has_gap) == len(segments):
        return is_copy
    band = np.zeros(len(has_gap)) if curves.band is None else curves.band
    keys = np.array([curves.value, band, curves.time, segments.owner])
    order = np.lexsort(keys)
    is_same = np.diff(keys[:, order]) == 0
    is_tied = is_copy.copy()
    is_tied[order[1:]] = is_same[1:].all(axis=0)
    is_copy[order[1:]] = is_same.all(axis=0)
    return is_copy & segments.expand(segments.sum(is_copy) > _MOSTLY * segments.sum(is_tied))


def _bands_by_size(segments: Segments, band: Integers) -> Integers:
    """Numbers each series' bands from its largest. The smallest may have to share a jitter."""
    width = int(band.max()) + 1
    key = segments.owner * width + band
    counts = np.bincount(key, minlength=len(segments) * width).reshape(-1, width)
    rank = np.argsort(np.argsort(-counts, axis=1, kind="stable"), axis=1)
    return np.minimum(rank.ravel()[key], _MAX_JITTERS - 1)


@dataclass(frozen=True)
class NoiseModels:
    """One fitted model for each series, or several trials for one."""

    records: Floats  # (series, _RECORD)

    @property
    def is_red(self) -> Booleans:
        return self.records[:, 0] > 0

    @property
    def deviance(self) -> Floats:
        """-2 ln(restricted likelihood), with the prices of the terms."""
        return self.records[:, _DEVIANCE]

    @property
    def chi_square(self) -> Floats:
        """For sigma = 1."""
        return self.records[:, _CHI_SQUARE]

    @property
    def slope(self) -> Floats:
        return self.records[:, _POWER_LAW + 2] * _SLOPE_UNIT

    def replaced(self, where: Booleans, others: "NoiseModels") -> "NoiseModels":
        return NoiseModels(np.where(where[:, None], others.records, self.records))

    def jitters(self, count: Integers) -> tuple[Floats, Floats]:
        """Each band's j, (series, bands); and 1 / g."""
        is_used = np.arange(_MAX_JITTERS) < count[:, None]
        jitter = np.exp(self.records[:, _JITTER:_DEVIANCE]) * is_used
        return jitter, np.exp(-np.log1p(jitter).sum(axis=1) / np.maximum(count, 1))

    def terms(self, span: Floats | float, shortest: Floats | float) -> list[Term]:
        """The exponentials, then the smooth term; of no variance where a model lacks them."""
        flags = self.records[:, 0].astype(np.int64)
        strength, longest = self.records[:, _POWER_LAW : _POWER_LAW + 2].T
        # The time scales fall geometrically to the shortest, and the variances as their power.
        falls = np.linspace(0, 1, POWER_LAW_TERMS)[:, None] * (shortest - longest)
        variances = np.exp(strength + falls * self.slope) * (flags & _HAS_POWER_LAW > 0)
        rates = np.exp(-longest - falls) / span
        smooth, scale = np.exp(self.records[:, _SMOOTH : _SMOOTH + 2].T)
        return [
            *(Term("exponential", *numbers) for numbers in zip(variances, rates, strict=True)),
            Term("matern", smooth * (flags & _HAS_SMOOTH > 0), 1 / (scale * span)),
        ]


class Fitted(NamedTuple):
    models: NoiseModels
    start_deviances: Floats  # (series, starts), before they were continued


def fit_models(
    backend: ScanKernels,
    samples: NoiseSamples,
    rows: Floats,
    model_columns: int,
    dof: Floats | Integers,
    starts: Sequence[NoiseModels] = (),
    searches: bool = True,
) -> Fitted:
    """The likeliest noise of each series.

    rows: (columns, samples), without weights: the model, any columns under test, and the data.
    Tested columns enter only the chi-square. dof: the samples less the model's columns; a series
    with 0 is skipped. The `starts` are continued; with `searches`, the whole family is tried too.
    """
    segments = samples.segments
    series = len(segments)
    dof = samples.usable(dof)
    gaps = _gaps(segments, samples.time) / segments.expand(samples.span)
    records = np.zeros((series, len(starts), _RECORD))
    for k, start in enumerate(starts):
        records[:, k] = start.records
    if not backend.is_compiled:
        fits = np.zeros((series, _RECORD))
        for k in np.flatnonzero(dof > 0).tolist():
            fit = _PlainFit(samples, k, rows, model_columns, dof[k])
            fits[k] = fit.best(records[k], searches)
        return Fitted(NoiseModels(fits), records[..., _DEVIANCE])

    on_device = backend.to_device
    on_records = on_device(records)
    on_fits = backend.xp.zeros((series, _RECORD))
    backend.run(
        "fit_noise",
        series,
        *map(on_device, (segments.offsets, gaps, samples.stated, samples.share, samples.band)),
        on_device(rows),
        rows.shape[1],
        model_columns,
        len(rows),
        *map(on_device, (dof, samples.jitters, samples.shortest)),
        on_records,
        len(starts),
        int(searches),
        on_fits,
        cost=_EVALUATIONS * likelihood_cost(segments.lengths.max(), len(rows)),
        scratch=likelihood_scratch(backend, len(rows)),
    )
    return Fitted(NoiseModels(to_host(on_fits)), to_host(on_records)[..., _DEVIANCE])


def likelihood_cost(samples: int, columns: int) -> float:
    """Operations for one round of trials: the filter, each column's states, and their products."""
    return 4.0 * samples * (300 + 25 * columns + columns**2)


def likelihood_scratch(backend: ScanKernels, columns: int) -> int:
    """Doubles for `deviances` in kernels/noise.cuh, with a cache line to align them."""
    lanes = 8 if backend.name == "numpy" else 32
    return lanes * columns * (columns + 15) // 2 + 8


def plain_deviances(
    time: Floats, white: Floats, terms: list[Term], rows: Floats, model_columns: int, dof: float
) -> tuple[Floats, Floats, Floats]:
    """`deviances` of kernels/noise.cuh: without the tested rows, with them, and that chi-square."""
    whitened, variance = whiten(time, white, terms, rows)
    gram = whitened @ whitened.mT
    floor = _DEPENDENT * np.diagonal(gram, axis1=1, axis2=2) + 1e-290
    determinants = np.log(variance).sum(axis=1)
    without = gram[:, -1, -1].copy()
    for j in range(len(rows) - 1):
        is_new = gram[:, j, j] > floor[:, j]
        pivot = np.where(is_new, gram[:, j, j], 1.0)
        gram -= (is_new / pivot)[:, None, None] * gram[:, :, j, None] * gram[:, None, j]
        if j < model_columns:
            determinants += np.log(pivot)
            without = gram[:, -1, -1].copy()
    without, chi_square = np.maximum([without, gram[:, -1, -1]], floor[:, -1])
    return determinants + dof * np.log(without), determinants + dof * np.log(chi_square), chi_square


class _PlainFit:
    """kernels/noise_fit.cuh for one series, with SciPy's minimiser. Models are records."""

    def __init__(
        self, samples: NoiseSamples, series: int, rows: Floats, model_columns: int, dof: float
    ) -> None:
        part = slice(*samples.segments.offsets[series : series + 2])
        self.time = samples.time[part] / samples.span[series]
        self.stated = samples.stated[part]
        self.share = samples.share[part]
        self.band = samples.band[part]
        self.rows = rows[:, part]
        self.model_columns = model_columns
        self.dof = dof
        self.jitters = _JITTER + np.arange(samples.jitters[series])
        self.shortest = float(samples.shortest[series])
        self.longest = math.log(CONSTANTS["LONGEST_TIME_SCALE"])

    def best(self, starts: Floats, searches: bool) -> Floats:
        """Also writes the deviances of the starts."""
        models = [self._from_scratch()] if searches else []
        for start in starts:
            start[:] = self._evaluated(start[None])[0]
            if start[0] or not searches:
                models.append(self._descended(start))
        return _best(models)

    def _from_scratch(self) -> Floats:
        trials = np.zeros((4, _RECORD))
        trials[:, self.jitters] = np.array([CONSTANTS["LEAST_LOG_JITTER"], -2, 1, 5])[:, None]
        white = self._descended(_best(self._evaluated(trials)))
        # White noise alone takes red noise for a huge jitter, where the deviance is too flat.
        start = white.copy()
        levels = 1 + np.exp(white[self.jitters])
        levels /= max(1, levels.min(initial=np.inf) / 4)
        start[self.jitters] = np.log(np.maximum(levels - 1, 0.05))
        start = self._evaluated(start[None])[0]
        one = _best([self._with_term(start, term) for term in (_HAS_POWER_LAW, _HAS_SMOOTH)])
        if one[_DEVIANCE] >= white[_DEVIANCE]:
            return white
        return _best([one, self._with_term(one, _HAS_POWER_LAW + _HAS_SMOOTH - int(one[0]))])

    def _with_term(self, model: Floats, term: int) -> Floats:
        first, other = (_SMOOTH, _POWER_LAW) if term == _HAS_SMOOTH else (_POWER_LAW, _SMOOTH)
        base = max(0.0, model[other] - 6) if model[0] else 0.0
        trials = np.tile(model, (20, 1))
        trials[:, 0] += term
        trials[:, first] = base + np.tile([-2.5, 0, 2.5, 6], 5)
        trials[:, first + 1] = np.repeat(np.linspace(self.shortest, self.longest, 11)[1::2], 4)
        if term == _HAS_POWER_LAW:
            trials[:, _POWER_LAW + 2] = 0.5 / _SLOPE_UNIT
        start = _best(self._evaluated(trials))
        gain = model[_DEVIANCE] - start[_DEVIANCE] + TERM_PRICE
        return self._descended(start) if gain > (0 if model[0] else 1) else start

    def _descended(self, model: Floats) -> Floats:
        from scipy.optimize import minimize

        def between(name: str, unit: float = 1.0) -> tuple[float, float]:
            return CONSTANTS[f"LEAST_{name}"] / unit, CONSTANTS[f"MOST_{name}"] / unit

        term = [between("LOG_STRENGTH"), (self.shortest, self.longest)]
        bounds = {int(place): between("LOG_JITTER") for place in self.jitters}
        if int(model[0]) & _HAS_POWER_LAW:
            bounds.update(enumerate([*term, between("SLOPE", _SLOPE_UNIT)], _POWER_LAW))
        if int(model[0]) & _HAS_SMOOTH:
            bounds.update(enumerate(term, _SMOOTH))
        if not bounds:
            return model
        active = list(bounds)
        nudge = 1e-4
        seen = [model]

        def with_gradient(x: Floats) -> tuple[float, Floats]:
            trials = np.tile(model, (len(x) + 1, 1))
            trials[:, active] = x + nudge * np.eye(len(x) + 1, len(x), -1)
            trials = self._evaluated(trials)
            seen.append(trials[0])
            deviance = trials[:, _DEVIANCE] - model[_DEVIANCE]
            return deviance[0], (deviance[1:] - deviance[0]) / nudge

        options = {"gtol": 0.05, "ftol": 1e-4, "maxfun": 40}
        minimize(
            with_gradient, model[active], jac=True, bounds=list(bounds.values()), options=options
        )
        return _best(seen)

    def _evaluated(self, trials: Floats) -> Floats:
        """All have the same terms."""
        models = NoiseModels(trials.copy())
        jitter, scale = models.jitters(np.full(len(trials), len(self.jitters)))
        white = (self.stated + self.share * jitter[:, self.band]) * scale[:, None]
        terms = [term for term in models.terms(1.0, self.shortest) if np.any(term.variance)]
        _, deviance, chi_square = plain_deviances(
            self.time, white, terms, self.rows, self.model_columns, self.dof
        )
        # A weak prior draws the bands' ln(1 + jitter) towards their mean.
        spread = np.log((1 + jitter[:, : len(self.jitters)]) * scale[:, None]) ** 2
        price = TERM_PRICE * int(trials[0, 0]).bit_count() + spread.sum(axis=1) / 4
        models.records[:, _DEVIANCE] = deviance + price
        models.records[:, _CHI_SQUARE] = chi_square
        return models.records


def _best(records: Sequence[Floats] | Floats) -> Floats:
    return min(records, key=lambda record: record[_DEVIANCE])
