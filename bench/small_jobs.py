"""The fixed cost of one small series: `python -m bench.small_jobs`.

Ratios are the peer's CPU time over ours, on one thread, so above 1 we are faster.
"""

import argparse
import time
from functools import partial

import numpy as np

import schurcast as sc

from . import peers
from .measure import machine

SAMPLES = 300
SPAN = 1000.0
ROUNDS = 25
CALLS_PER_ROUND = 100


def light_curve():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, SPAN, SAMPLES))
    dy = rng.uniform(0.4, 0.6, SAMPLES)
    return t, np.sin(2 * np.pi * 0.137 * t) + rng.normal(0, dy), dy


def seconds_per_call(work, calls):
    start = time.process_time()
    for _ in range(calls):
        work()
    return (time.process_time() - start) / calls


def compare(ours, peer, calls):
    """Both times in microseconds, their ratio and its standard error. They take turns."""
    rounds = [[seconds_per_call(work, calls) for work in (ours, peer)] for _ in range(ROUNDS)]
    times = np.array(rounds)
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


def main():
    parser = argparse.ArgumentParser("python -m bench.small_jobs", description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="Only see that it runs.")
    calls = 2 if parser.parse_args().tiny else CALLS_PER_ROUND
    scan, nifty = jobs(1000)
    longer_scan, longer_nifty = jobs(10_000)
    races = {
        "scan, M = 1,000, over nifty-ls": (scan, nifty),
        "scan().peaks(1), M = 10,000, over nifty-ls and argmax": (
            lambda: longer_scan().peaks(1),
            lambda: longer_nifty().argmax(),
        ),
    }
    print(f"{machine()}. N = {SAMPLES}.")
    for name, pair in races.items():
        ours, peer, ratio, error = compare(*pair, calls)
        print(f"{name}: {ratio:.2f} ± {error:.2f} ({ours:.0f} µs against {peer:.0f})")


if __name__ == "__main__":
    main()
