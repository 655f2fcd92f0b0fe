"""Candidate frequencies: the peaks of a periodogram, summed over 1, 2, 4, ... 32 harmonics."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from schurcast.backend.arrays import namespace, to_host
from schurcast.spectral.folding import plain_proposals
from schurcast.spectral.folding.judging import Fits
from schurcast.spectral.folding.plain_judging import Series
from schurcast.spectral.folding.records import KERNEL, DeviceVisits
from schurcast.types import Array, Floats, Integers

PEAKS = KERNEL.STRETCHES * KERNEL.PEAKS_PER_STRETCH  # of each sum
_MESHES = 4 ** np.arange(4, 9)  # a series takes the smallest that has two cells for each visit
_MOST_LANES = 16  # of float32 on a CPU

# The numbers below were chosen on the training stars of bench/stars.py, within a bound on the cost.
# The screen takes the peaks of the sums of up to 8 harmonics: of each, this many over the square of
# the visits, since in a sparse series the true peak hardly stands out.
_SCREENED_ORDERS = 4
_SCREENED_WORK = 150_000
_LEAST_SCREENED = 24
PROBE = 0.08  # cycles per span: about the half width of a peak of four harmonics
_HARMONIC = np.arange(1, KERNEL.SCREEN_HARMONICS + 1)
# The screen's priors, as the noise's variance over each harmonic's: a weak and a strong sinusoid,
# an eclipse, and a sawtooth.
SCREEN_RIDGES = 1 / np.array(
    [0.5 * 0.01 ** (_HARMONIC - 1), 20 * 0.03 ** (_HARMONIC - 1), 1 / _HARMONIC, 20 / _HARMONIC**2]
)
_UNUSUAL_PRICE = 4.0  # in nats, for a frequency beyond the usual range
_TERMS = 2 ** np.arange(KERNEL.SUM_ORDERS)[:, None]
_BROAD = 32  # screened candidates that a scan hands over
_SHARP = 2  # peaks that it hands over unscreened, of each sum
_FIRST_SHARP_ORDER = 3  # from 8 harmonics on


class Proposals(NamedTuple):
    """Frequencies and their scores on the host, (scans, series, count), with 0 for none."""

    broad: Floats  # best first
    broad_score: Floats  # the screen's log odds, up to a constant
    sharp: Floats
    sharp_score: Floats  # the log Bayes factor against the best of the shorter sums


def propose(visits: DeviceVisits, weighted: Array, noises: Sequence[Fits]) -> Proposals:
    """For each scan: a row of `weighted`, which it transforms, and a fit for each series."""
    backend = visits.backend
    xp = backend.xp
    scans = len(noises), len(visits.host)
    usual = backend.to_device(visits.host.series["usual"].copy())[:, None, None]

    def best_first(frequency: Array, evidence: Array, most: int) -> tuple[Array, Array]:
        """The places of the likeliest along the last axis, and all log odds; -inf for none."""
        # The prior is uniform in log frequency.
        score = evidence - xp.log(frequency + 1e-300) - _UNUSUAL_PRICE * (frequency > usual)
        score = xp.where(frequency > 0, score, -np.inf)
        return _highest(score, most), score

    peaks = xp.empty((2, *scans, KERNEL.SUM_ORDERS, PEAKS))
    frequency, height = peaks
    for scan in range(len(noises)):
        find_peaks(visits, weighted[scan], frequency[scan], height[scan])
    leaders, leading = to_host(xp.take(peaks.reshape(2, -1), _highest(height, _SHARP), axis=1))

    # Rank by rank, so that a series screens its first few groups.
    ranks = np.clip(_SCREENED_WORK // visits.host.lengths**2, _LEAST_SCREENED, PEAKS)
    groups = -(-ranks * _SCREENED_ORDERS // KERNEL.SCREEN_GROUP)
    frequency = xp.ascontiguousarray(frequency[:, :, :_SCREENED_ORDERS])
    most = int(groups.max()) * KERNEL.SCREEN_GROUP // _SCREENED_ORDERS
    places, _ = best_first(frequency, height[:, :, :_SCREENED_ORDERS], most)
    screened = xp.ascontiguousarray(xp.take(frequency, places).swapaxes(2, 3)).reshape(
        *scans, 1, -1
    )
    evidence = xp.full(screened.shape, -np.inf)
    for scan, noise in enumerate(noises):
        screen(visits, noise, groups, screened[scan, :, 0], evidence[scan, :, 0])
    places, score = best_first(screened, evidence, _BROAD)
    broad, score = (to_host(xp.take(values, places))[:, :, 0] for values in (screened, score))

    # A sum z of h harmonics' powers has the log Bayes factor z - h - h ln(z / h), at best.
    ratio = np.maximum(leading / _TERMS, 1)
    gain = _TERMS * (ratio - 1 - np.log(ratio))
    gain -= gain[:, :, :_FIRST_SHARP_ORDER].max(axis=(2, 3), keepdims=True)
    return Proposals(
        broad=broad * np.isfinite(score),
        broad_score=score,
        sharp=leaders[:, :, _FIRST_SHARP_ORDER:].reshape(*scans, -1),
        sharp_score=gain[:, :, _FIRST_SHARP_ORDER:].reshape(*scans, -1),
    )


def _highest(values: Array, most: int) -> Array:
    """The places in the flat array of the highest values along the last axis, highest first."""
    xp = namespace(values)
    starts = xp.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
    return starts + xp.argsort(-values, axis=-1)[..., :most]


def meshes_of(lengths: Integers) -> Integers:
    return _MESHES[np.minimum(np.searchsorted(_MESHES, 2 * lengths), len(_MESHES) - 1)]


@cache
def _mesh_tables(mesh: int) -> tuple[Array, Array, Array]:
    """The twiddles of kernels/butterfly.cuh, each used mode's cell, and its correction."""
    twiddles = np.zeros(2 * mesh, np.complex64)
    reversed_bits = np.zeros(1, np.int32)
    while (length := 2 * len(reversed_bits)) <= mesh:
        powers = np.outer(np.arange(length // 4), [1, 2, 3]).ravel()
        twiddles[length : length + len(powers)] = np.exp(2j * np.pi * powers / length)
        reversed_bits = np.concatenate([2 * reversed_bits, 2 * reversed_bits + 1])
    places = reversed_bits[np.arange(-mesh // 4, mesh // 4)]
    return twiddles, places, plain_proposals.spline_correction(mesh).astype(np.float32)


def find_peaks(visits: DeviceVisits, weighted: Array, frequency: Array, height: Array) -> None:
    """Fills (series, SUM_ORDERS, PEAKS) with each sum's best bins: see propose_peaks."""
    backend = visits.backend
    series = visits.host.series
    meshes = meshes_of(visits.host.lengths)
    if not backend.is_compiled:
        for number, mesh in enumerate(meshes.tolist()):
            frequency[number], height[number] = plain_proposals.propose_peaks(
                Series(visits.host, number), weighted[visits.host.part(number)], mesh
            )
        return
    for mesh in sorted(set(meshes.tolist())):
        chosen = np.flatnonzero(meshes == mesh)
        bins = int(series["bins"][chosen].max())
        backend.run(
            "propose_peaks",
            len(chosen),
            backend.to_device(chosen),
            *visits.arguments,
            weighted,
            mesh,
            *map(backend.to_device, _mesh_tables(mesh)),
            frequency,
            height,
            cost=30.0 * bins,
            # For each lane a mesh and a last block of powers; and all the powers, in float32.
            scratch=_MOST_LANES * (mesh + mesh // 4) + bins // 2 + KERNEL.WARP,
        )


def screen(
    visits: DeviceVisits, noise: Fits, groups: Integers, frequency: Array, evidence: Array
) -> None:
    """Moves the candidates of each series' first `groups` to their peaks, and scores them."""
    backend = visits.backend
    count = frequency.shape[1]
    series, group = np.nonzero(np.arange(count // KERNEL.SCREEN_GROUP) < groups[:, None])
    if not backend.is_compiled:
        records = noise.records()
        for number, stop in enumerate((groups * KERNEL.SCREEN_GROUP).tolist()):
            filled = number, np.flatnonzero(frequency[number, :stop])
            if len(filled[1]):
                frequency[filled], evidence[filled] = plain_proposals.screen_candidates(
                    Series(visits.host, number),
                    records[number : number + 1],
                    noise.inflation[visits.host.part(number)],
                    SCREEN_RIDGES,
                    PROBE,
                    frequency[filled],
                )
        return
    backend.run(
        "screen_candidates",
        len(series),
        backend.to_device(series * count + group * KERNEL.SCREEN_GROUP),
        *visits.arguments,
        noise.table,
        noise.inflation,
        backend.to_device(SCREEN_RIDGES),
        len(SCREEN_RIDGES),
        PROBE,
        count,
        frequency,
        evidence,
        cost=1500.0 * KERNEL.SCREEN_GROUP * visits.longest,
        scratch=(KERNEL.STEP_DOUBLES + KERNEL.MAX_OFFSETS + 1) * visits.longest,
    )
