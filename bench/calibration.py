"""How often noise passes for a line, how often a line is found, and how well its errors cover."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np

import reference
import schurcast as sc

from .measure import CORES, Report

SAMPLES = (30, 100, 1000)
UNCORRELATED = ("white", "understated", "heavy-tailed")


def trial(cell, seed):
    """Of pure noise: whether extract finds a line, and scan's false alarm. Then with a line."""
    warnings.simplefilter("ignore", sc.SchurcastWarning)
    kind, samples, sampling = cell
    rng = np.random.default_rng([seed, samples, reference.NOISES.index(kind), sampling == "even"])
    t = reference.sampling(rng, sampling, samples)
    noise, dy = reference.noise(rng, kind, t)
    is_false = len(sc.extract(t, noise, dy, max_components=4, threads=1)) > 0
    fires = sc.scan(t, noise, dy, threads=1).peaks(1).false_alarm[0] < 0.01

    # The line stands 9 standard errors (14 at 30 samples) above this noise at its own frequency.
    frequency, phase = rng.uniform(0.1, 0.4), rng.uniform(-np.pi, np.pi)
    wave = np.exp(2j * np.pi * frequency * t)
    spread = (
        np.sqrt(np.mean([abs(wave @ reference.noise(rng, kind, t)[0]) ** 2 for _ in range(30)]) * 2)
        / samples
    )
    amplitude, epoch = (14 if samples == 30 else 9) * spread, (t[0] + t[-1]) / 2
    fit = sc.extract(
        t, noise + amplitude * np.cos(2 * np.pi * frequency * (t - epoch) + phase), dy, threads=1
    )
    hit = np.flatnonzero(np.abs(fit.frequency - frequency) * np.ptp(t) < 0.5)
    if len(hit) == 0:
        return is_false, fires, False, np.nan
    line = fit.to_frame().iloc[hit[0]]
    misses = (
        line.frequency - frequency,
        line.amplitude - amplitude,
        np.angle(np.exp(1j * (line.phase - phase))),
    )
    return (
        is_false,
        fires,
        True,
        np.mean(np.abs(misses) < [line.frequency_err, line.amplitude_err, line.phase_err]),
    )


def lines(report):
    trials, rows = report.options.trials, []
    with ProcessPoolExecutor(CORES, get_context("spawn")) as pool:
        for kind, samples in product(reference.NOISES, SAMPLES):
            columns = []
            for sampling in ("even", "nightly"):
                outcomes = pool.map(
                    trial, [(kind, samples, sampling)] * trials, range(trials), chunksize=5
                )
                columns.append(100 * np.nanmean(np.array(list(outcomes), dtype=float), axis=0))
            false, fires, found, covered = (
                f"{even:.{digits}f}, {nightly:.{digits}f}"
                for even, nightly, digits in zip(*columns, (1, 1, 0, 0), strict=True)
            )
            rows.append(
                [
                    kind,
                    samples,
                    false,
                    found,
                    covered,
                    fires if kind in UNCORRELATED else f"({fires})",
                ]
            )
    header = [
        "Noise",
        "Samples",
        "`extract`: false finds",
        "Line found",
        "Within one sigma",
        "`scan`: false alarm below 0.01",
    ]
    report.table(f"Per cent of {trials} trials, for even and for nightly times", header, rows)


if __name__ == "__main__":
    Report(
        "calibration",
        __doc__,
        {"lines": lines},
        lambda parser: parser.add_argument("--trials", type=int, default=200),
    ).run()
