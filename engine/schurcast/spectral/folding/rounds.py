"""The search of a batch, in fixed rounds: "no period", two scans, finalists, their relatives."""

from typing import NamedTuple

import numpy as np

from schurcast.backend.arrays import namespace
from schurcast.backend.interface import Device
from schurcast.spectral.folding.judging import (
    Fits,
    candidates,
    find_dips,
    judge,
    judge_noise,
    white_fits,
)
from schurcast.spectral.folding.proposals import Proposals, propose
from schurcast.spectral.folding.records import (
    FIT,
    DeviceVisits,
    Visits,
    as_records,
    as_table,
)
from schurcast.types import Array, Booleans, Floats, Integers

# In cycles per span: fits this close have climbed one peak, and starts this close will.
SAME_PEAK = 0.3
_SAME_START = 0.1

# A scan's finalists: about this many over the visits, within the bounds. Beyond the least, they
# must come within a margin of the best screened log odds, and a share of those.
_FINALIST_WORK = 400
_LEAST_FINALISTS = 3
_MOST_FINALISTS = 10
_MARGIN = 10.0
_MARGIN_SHARE = 0.15
# A scan adds the peaks of its longest sums, if they are about as strong as those of the short.
_SHARP_FINALISTS = 2
_SHARP_MARGIN = 3.0

_LEADERS = 2  # whose relatives are tried,
_LEADER_MARGIN = 30.0  # if within this log evidence of the first
_RELATIVES = np.array([2, 1 / 2, 3, 1 / 3])  # of the frequency


class Finalists(NamedTuple):
    """Every fit that was judged."""

    no_period: Array  # FIT records, one for each series
    fits: Array  # FIT records, in no order
    harmonics: Array  # (fits, 2 MAX_HARMONICS), on the device, as are the next two
    evidence: Array  # (fits, shapes)
    inflation: Array  # as in Fits

    def joined(self, later: "Finalists") -> "Finalists":
        xp = namespace(self.harmonics)
        fits = as_records(np.concatenate([as_table(self.fits), as_table(later.fits)]), FIT)
        fits["start"][len(self.fits) :] += len(self.inflation)
        return Finalists(
            no_period=self.no_period,
            fits=fits,
            harmonics=xp.concatenate([self.harmonics, later.harmonics]),
            evidence=xp.concatenate([self.evidence, later.evidence]),
            inflation=xp.concatenate([self.inflation, later.inflation]),
        )


def search(backend: Device, host: Visits, shapes: Array, least: int = 0) -> Finalists:
    """`least`: the finalists that each scan should give, if it has them."""
    xp = backend.xp
    visits = DeviceVisits(backend, host)
    white = white_fits(host)
    noise = Fits.on_device(visits, white)
    no_period = judge_noise(visits, noise)

    # Correlated noise absorbs a strong signal, and under white noise a slow change hides a weak
    # one. So each scan finds what the other misses.
    weighted = xp.stack([backend.to_device(_white_weighted(host, white)), noise.residual])
    scans = propose(visits, weighted, [Fits.on_device(visits, white), noise])

    def judged(records: Array, inherited: Array | None = None) -> Finalists:
        fits = Fits.on_device(visits, records, inherited)
        find_dips(visits, fits, weighted)
        evidence = judge(visits, fits, shapes)
        return Finalists(no_period, fits.records(), fits.harmonics, evidence, fits.inflation)

    found = judged(_finalists(host, no_period, scans, max(least, _LEAST_FINALISTS)))
    if len(relatives := _relatives(host, found)):
        found = found.joined(judged(relatives))
    if len(halves := _single_dips(host, found)):
        found = found.joined(judged(halves, found.inflation))
    return found


def _white_weighted(visits: Visits, white: Array) -> Floats:
    """The values less their weighted mean, over their white variances."""
    segments = visits.segments
    value, stated = visits.samples[1:3]
    level = np.maximum(white["jitter"], visits.series["median_variance"])
    weight = 1 / (1 + stated / segments.expand(level))
    return weight * (value - segments.expand(segments.sum(weight * value) / segments.sum(weight)))


def _finalists(visits: Visits, no_period: Array, scans: Proposals, least: int) -> Array:
    rank = (-scans.sharp_score).argsort(axis=2, kind="stable").argsort(axis=2)
    sharp = scans.sharp * ((rank < _SHARP_FINALISTS) & (scans.sharp_score > -_SHARP_MARGIN))

    most = np.clip(_FINALIST_WORK // visits.lengths, _LEAST_FINALISTS + 1, _MOST_FINALISTS)
    is_new = distinct(scans.broad, SAME_PEAK)
    rank = is_new.cumsum(axis=2)
    best = scans.broad_score[..., :1]
    is_close = scans.broad_score > best - _MARGIN - _MARGIN_SHARE * np.abs(best)
    broad = scans.broad * (is_new & ((rank <= least) | (is_close & (rank <= most[:, None]))))

    parts = [*sharp, *broad]
    frequency = np.concatenate(parts, axis=1)
    series, place = np.nonzero(distinct(frequency, _SAME_START))
    # From white noise, a shape would take up the correlated noise and keep it.
    fits = candidates(no_period[series], frequency[series, place])
    fits["scan"] = np.repeat([0, 1, 0, 1], [part.shape[1] for part in parts])[place]
    return fits


def _score(fits: Array) -> Floats:
    return np.logaddexp(fits["log_single"], fits["log_double"]) - np.log(fits["frequency"])


def _relatives(visits: Visits, found: Finalists) -> Array:
    """The leaders' halves, doubles, thirds and triples that have not been tried."""
    fits = found.fits
    score = _score(fits)
    ranked = rank_within(fits["series"], score, len(visits))
    tried = np.where(ranked >= 0, fits["frequency"][ranked], 0.0)
    leaders = ranked[:, :_LEADERS]
    is_leader = score[leaders] > score[leaders[:, :1]] - _LEADER_MARGIN
    related = ((tried[:, :_LEADERS] * is_leader)[..., None] * _RELATIVES).reshape(len(visits), -1)
    related *= related >= visits.series["fmin"][:, None]
    related *= related <= visits.series["fmax"][:, None]
    is_new = distinct(np.hstack([tried, related]), _SAME_START / 2)[:, tried.shape[1] :]
    series, place = np.nonzero(is_new)
    relatives = candidates(found.no_period[series], related[series, place])
    relatives["scan"] = fits["scan"][leaders[series, place // len(_RELATIVES)]]
    return relatives


def _single_dips(visits: Visits, found: Finalists) -> Array:
    """Half of each winning period that has two dips, starting from its first dip and its noise.

    The two may be one dip seen twice, and have won only by settling sooner.
    """
    fits = found.fits
    winners = fits[rank_within(fits["series"], _score(fits), len(visits))[:, 0]]
    winners = winners[(winners["dips"] == 2) & (2 * winners["frequency"] <= visits.series["fmax"])]
    halves = candidates(winners, 2 * winners["frequency"])
    halves["dips"] = 1
    halves["log_tails"] = winners["log_tails"]
    halves["dip_phase"] *= 2
    halves["dip_width"] *= 2
    return halves


def distinct(frequency: Floats, distance: float) -> Booleans:
    """Which frequencies of each row are above 0, and not close to an earlier one."""
    is_close = np.abs(frequency[..., None] - frequency[..., None, :]) < distance
    return (frequency > 0) & (is_close.argmax(axis=-1) == np.arange(frequency.shape[-1]))


def rank_within(series: Array, score: Floats, count: int) -> Integers:
    """(count, most): the places of each series' entries, best first, and then -1."""
    order = np.lexsort((-score, series))
    owner = series[order].astype(np.int64)
    rank = np.arange(len(order)) - np.searchsorted(owner, owner)
    ranked = np.full((count, rank.max(initial=1) + 1), -1)
    ranked[owner, rank] = order
    return ranked
