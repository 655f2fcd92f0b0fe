"""kernels/proposals.cu in plain NumPy: the fallback, and the reference for its tests."""

import numpy as np

from schurcast.backend.kalman import whiten
from schurcast.spectral.folding.plain_judging import Series, present_noise
from schurcast.spectral.folding.records import KERNEL
from schurcast.types import Array, Floats

_CELLS_AT_A_TIME = 1 << 20


def spline_correction(mesh: int) -> Floats:
    """1 / the squared transform of the cubic B-spline, at the central half of a mesh's modes."""
    return np.sinc(np.arange(-mesh // 4, mesh // 4) / mesh) ** -8


def periodogram(series: Series, weighted: Floats, mesh: int) -> Floats:
    """At k / BINS_PER_PEAK cycles per span, in blocks of half a mesh."""
    from scipy.sparse import csr_array

    first, x = np.divmod((series.time + 0.5) * mesh / KERNEL.BINS_PER_PEAK + 1, 1)
    y = 1 - x
    spline = np.array([y**3, 4 + 3 * x**2 * (x - 2), 4 + 3 * y**2 * (y - 2), x**3]) * weighted / 6
    cells = first.astype(int) + np.arange(4)[:, None]
    samples = np.tile(np.arange(len(x)), 4)
    spreading = csr_array((spline.ravel(), (cells.ravel(), samples)), shape=(mesh, len(x)))

    block = mesh // 2
    centres = (np.arange(0, series.row["bins"], block) + block / 2) / KERNEL.BINS_PER_PEAK
    parts = []
    for some in np.array_split(centres, 1 + len(centres) * max(mesh, len(x)) // _CELLS_AT_A_TIME):
        meshes = spreading @ np.exp(2j * np.pi * (np.outer(series.time, some) % 1))
        sums = np.fft.ifft(meshes.T, norm="forward")[:, np.arange(-block // 2, block // 2)]
        parts.append((np.abs(sums) ** 2 * spline_correction(mesh)).ravel())
    return np.concatenate(parts)[: int(series.row["bins"])]


def propose_peaks(series: Series, weighted: Floats, mesh: int) -> tuple[Floats, Floats]:
    """The frequency and height of the peaks, (SUM_ORDERS, STRETCHES * PEAKS_PER_STRETCH)."""
    row = series.row
    power = periodogram(series, weighted, mesh) / (weighted @ weighted + 1e-300)
    lowest = np.floor(row["fmin"] * KERNEL.BINS_PER_PEAK)
    share = np.arange(KERNEL.STRETCHES + 1) / KERNEL.STRETCHES
    edges = (lowest + (row["bins"] - lowest) * share * share * share).astype(int)
    every_bin = np.arange(len(power))
    best_bin, height = np.zeros((2, KERNEL.SUM_ORDERS, KERNEL.STRETCHES, KERNEL.PEAKS_PER_STRETCH))
    totals = power.copy()
    for shift in range(int(row["orders"])):
        order = 1 << shift
        for k in range(1, order, 2):
            totals += power[(every_bin * k + order // 2) >> shift]
        per_cycle = KERNEL.BINS_PER_PEAK * order
        bins = every_bin[int(row["fmin"] * per_cycle) : int(row["fmax"] * per_cycle + 2)]
        if len(bins) == 0:
            break
        # The highest bin of each block, as far as that lies in one stretch.
        stretch = np.searchsorted(edges, bins, side="right") - 1
        is_first = (bins % min(4 * order, 32) == 0) | (np.diff(stretch, prepend=-1) > 0)
        highest = np.maximum.reduceat(totals[bins], np.flatnonzero(is_first))
        is_peak = totals[bins] == highest[np.cumsum(is_first) - 1]
        bins, stretch = bins[is_peak], stretch[is_peak]
        ranked = np.lexsort((-totals[bins], stretch))
        rank = np.arange(len(bins)) - np.searchsorted(stretch, stretch)
        is_kept = rank < KERNEL.PEAKS_PER_STRETCH
        kept = bins[ranked[is_kept]]
        best_bin[shift, stretch[is_kept], rank[is_kept]] = kept / per_cycle
        height[shift, stretch[is_kept], rank[is_kept]] = totals[kept]
    frequency = np.clip(best_bin, row["fmin"], row["fmax"]) * (height > 0)
    return frequency.reshape(KERNEL.SUM_ORDERS, -1), height.reshape(KERNEL.SUM_ORDERS, -1)


def screen_candidates(
    series: Series, fit: Array, inflation: Floats, ridges: Floats, probe: float, start: Floats
) -> tuple[Floats, Floats]:
    """The top of each candidate's peak, and its evidence. fit: one FIT record, in an array."""
    white_share, terms = present_noise(fit)
    white = white_share[:, None] * series.white(fit) * inflation
    harmonic = np.arange(1, KERNEL.SCREEN_HARMONICS + 1)
    length = len(series.time)

    def evidence(frequency: Floats) -> Floats:
        turns = np.outer(frequency, series.time)[:, None] % 1 * harmonic[:, None]
        waves = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=2)
        columns = np.vstack([series.offsets, series.value, waves.reshape(-1, length)])
        columns = whiten(series.time, white, terms, columns)[0][0]
        offsets, columns = np.split(columns, [len(series.offsets)])
        columns -= columns @ np.linalg.pinv(offsets, rcond=1e-6) @ offsets
        x = columns[1:].reshape(len(frequency), -1, length)
        gram = x @ x.mT
        right = x @ columns[0] / (np.linalg.norm(columns[0]) + 1e-300)
        unit = np.trace(gram, axis1=1, axis2=2) / (len(harmonic) * length) + KERNEL.LEAST_MISFIT
        ridge = ridges.repeat(2, axis=1)[:, None] * unit[:, None]  # (priors, candidates, columns)
        matrix = gram + ridge[..., None] * np.eye(gram.shape[1])
        solved = np.linalg.solve(matrix, np.broadcast_to(right, ridge.shape)[..., None])[..., 0]
        misfit = np.maximum(1 - (solved * right).sum(axis=2), KERNEL.LEAST_MISFIT)
        log_determinant = np.linalg.slogdet(matrix)[1] - np.log(ridge).sum(axis=2)
        return -(log_determinant + (length - len(offsets)) * np.log(misfit)).min(axis=0) / 2

    def moved(shift: Floats) -> Floats:
        return np.clip(start + probe * shift, series.row["fmin"], series.row["fmax"])

    places = [moved(np.array(side)) for side in (0, -1, 1)]
    middle, below, above = values = [evidence(place) for place in places]
    bend = np.maximum(2 * middle - below - above, 1e-9)
    places.append(moved(np.clip((above - below) / (2 * bend), -2, 2)))
    values.append(evidence(places[-1]))
    return np.choose(np.argmax(values, axis=0), places), np.max(values, axis=0)
