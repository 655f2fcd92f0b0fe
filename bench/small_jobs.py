"""The fixed cost of one small series: `python -m bench.small_jobs`.

Ratios are the peer's CPU time over ours, on one thread, so above 1 we are faster.
"""

import time
from functools import partial

import numpy as np

import schurcast as sc

from . import peers
from .measure import Report

SAMPLES = 300
SPAN = 1000.0
ROUNDS = 25
CALLS_PER_ROUND = 100


def light_curve():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, SPAN, SAMPLES))
    dy = rng.uniform(0.4, 0.6, SAMPLES)
    return t, np.sin(2 * np.pi * 0.137 * t) + rng.normal(0, dy), dy


def seconds_per_call(work):
    start = time.process_time()
    for _ in range(CALLS_PER_ROUND):
        work()
    return (time.process_time() - start) / CALLS_PER_ROUND


def compare(ours, peer):
    """Both times in microseconds, their ratio and its standard error. They take turns."""
    times = np.array([[seconds_per_call(ours), seconds_per_call(peer)] for _ in range(ROUNDS)])
    ratios = times[:, 1] / times[:, 0]
    return *(1e6 * np.median(times, axis=0)), np.median(ratios), ratios.std(ddof=1) / ROUNDS**0.5


def jobs(bins):
    """Our scan and nifty-ls's at its fastest settings, on one grid of five bins to a peak."""
    curve = light_curve()
    df = 1 / (5 * SPAN)
    ours = partial(sc.scan, *curve, fmin=df, fmax=bins * df, df=df, backend="cpu", threads=1)
    nifty = partial(peers.nifty, *curve, df, bins * df, bins)
    power = ours().power
    settings = peers.best_nifty(nifty, lambda found: np.abs(found - power).max() < 1e-5, True)
    return ours, partial(nifty, **settings)


def ratios(report):
    scan, nifty = jobs(1000)
    rows = [["`scan`, M = 1,000", "nifty-ls", *compare(scan, nifty), 2]]
    scan, nifty = jobs(10_000)
    times = compare(lambda: scan().peaks(1), lambda: nifty().argmax())
    rows.append(["`scan().peaks(1)`, M = 10,000", "nifty-ls and argmax", *times, 1])
    header = "Job", "Peer", "Ours, µs", "Peer, µs", "Ratio", "Its error", "Target"
    report.table(f"One series of {SAMPLES} samples", header, rows)


if __name__ == "__main__":
    Report("small_jobs", __doc__, {"ratios": ratios}).run()
