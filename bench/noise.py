"""What correlated noise costs: `python -m bench.noise`. Times are CPU times on one thread."""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from scipy.signal import lfilter

import schurcast as sc

from .datasets import FOLDER
from .measure import Report

BINS = 100_000


def seconds(work, calls=1):
    start = time.process_time()
    for _ in range(calls):
        work()
    return (time.process_time() - start) / calls


def with_error(values, scale=1.0):
    """The median, and the standard error of the mean."""
    values = scale * np.array(values)
    return f"{np.median(values):.3g} ± {values.std(ddof=1) / len(values) ** 0.5:.1g}"


def red_series(samples, kind, is_even=False):
    rng = np.random.default_rng(0)
    days = 3 * samples
    t = np.sort(rng.uniform(0, days, samples))
    if is_even:
        t = 3.0 * np.arange(samples)
    shocks = rng.normal(size=days)
    if kind == "flicker":
        spectrum = np.fft.rfft(shocks)
        daily = np.fft.irfft(spectrum / np.sqrt(1 + np.arange(len(spectrum))), days)
    else:
        daily = lfilter([1], [1, -0.9], shocks)
    return t, daily[t.astype(int)] / daily.std() + 0.2 * rng.normal(size=samples)


def scan(report):
    from schurcast.backend.selection import cpu_backend

    rows = []
    for samples, kind, is_even in [
        (300, "AR(1)", False),
        (300, "flicker", False),
        (3000, "AR(1)", False),
        (3000, "flicker", False),
        (3000, "flicker", True),
    ][: 1 if report.options.tiny else None]:
        t, y = red_series(samples, kind, is_even)
        step = 1 / (15 * samples)
        white = partial(sc.scan, t, y, fmin=step, fmax=BINS * step, df=step, threads=1)
        whole = partial(white, noise="correlated")
        fitted = whole()
        # What follows once the noise is fitted and its pairs of times are listed.
        correlated = partial(fitted._scores, cpu_backend(1), amplitude=False)
        times = np.array([[seconds(work, 5) for work in (white, correlated)] for _ in range(15)])
        rows.append(
            [
                f"{samples:,}, {'even' if is_even else 'uneven'}",
                kind,
                fitted.noise._memory,
                with_error(times[:, 0], 1e3),
                with_error(times[:, 1] / times[:, 0]),
                with_error([seconds(whole) for _ in range(5)], 1e3),
            ]
        )
    header = ["Samples", "Noise", "Neighbours", "White scan, ms", "Correlated over white"]
    report.table(f"Scans of {BINS:,} bins", [*header, "With the noise's fit, ms"], rows)


def extract(report):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 100, 200))
    y = np.cos(2 * np.pi * np.outer(t, [0.31, 0.77, 0.34])) @ [3, 1.2, 0.7]
    jobs = {"Three lines in 200 samples": ((t, y + 0.3 * rng.normal(size=200)), {}, 40)}
    t = np.arange(1e6)
    y = np.cos(np.outer(t, [0.3, 0.77, 2.1])).sum(axis=1) + rng.normal(size=len(t))
    jobs["Three lines in 1,000,000 samples"] = (t, y), {}, 5
    if FOLDER.is_dir():
        velocities = sc.read(FOLDER / "velocities/corot7.txt", value="vrad", error="svrad")
        jobs["CoRoT-7"] = (velocities,), {}, 7
        star = sc.read(FOLDER / "stars/kic11754974_lc.txt.gz")
        jobs["50 modes of a Kepler star"] = (star,), {"max_components": 50}, 5
    rows = []
    for name, (arguments, options, rounds) in [*jobs.items()][: 1 if report.options.tiny else None]:
        work = partial(sc.extract, *arguments, threads=1, **options)
        rows.append([name, len(work()), with_error([seconds(work) for _ in range(rounds)], 1e3)])
    report.table("`extract`", ["Series", "Lines", "ms"], rows)


def scaling(report):
    costs = []
    for samples in (100, 1000) if report.options.tiny else (1000, 10_000, 100_000):
        t, y = red_series(samples, "AR(1)")
        work = partial(sc.scan, t, y, fmax=0.5, noise="correlated", threads=1)
        tracemalloc.start()
        work()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        costs.append([samples, np.array([seconds(work) for _ in range(3)]), megabytes])
    rows = [
        [
            samples,
            with_error(times),
            with_error(times / earlier[1]) if earlier else "",
            f"{megabytes:.3g}",
            f"{megabytes / earlier[2]:.2g}" if earlier else "",
        ]
        for (samples, times, megabytes), earlier in zip(costs, [None, *costs], strict=False)
    ]
    header = ["Samples", "Seconds", "Over the row above", "MB of arrays", "Over the row above"]
    report.table("A correlated scan with its fit, at 7.5 bins a sample", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SchurcastWarning)
    Report("noise", __doc__, {"scan": scan, "extract": extract, "scaling": scaling}).run()
