"""Jobs in the public API alone, so that an earlier release can run them too. Each prints JSON."""

import json
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import schurcast as sc
from schurcast.cli import run

from . import datasets


def modes(count):
    _, t, y = datasets.kepler()
    return lambda: len(sc.extract(t, y, max_components=int(count), backend="numpy"))


def even(samples):
    t = np.arange(int(samples))
    y = sum(a * np.cos(2 * np.pi * f * t + 1) for a, f in ((1, 0.0123), (0.5, 0.2), (0.1, 0.371)))
    y += np.random.default_rng(0).normal(size=len(y))
    return lambda: len(sc.extract(None, y, backend="numpy"))


def stripe82(nterms):
    curves, grid = datasets.survey()[1], {"fmin": 1, "fmax": 5, "df": 4e-5}
    return lambda: sc.search(curves, nterms=int(nterms), backend="numpy", **grid).frequency.tolist()


def m4_hourly(*levels):
    train, test, seasons = datasets.competition("M4 Hourly")
    options = {"season_length": seasons, "level": list(map(float, levels)), "backend": "numpy"}
    return lambda: len(sc.forecast(train, test.shape[1], **options).ids)


def command(*arguments):
    return lambda: run(list(arguments))


def parquet(path):
    return lambda: len(sc.search(path, fmax=0.4, df=2e-3, backend="numpy"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    words = ["1", "even", "1000"] if sys.argv[1:] == ["--tiny"] else sys.argv[1:]
    rounds, name, *arguments = words
    job, seconds = globals()[name](*arguments), []
    for _ in range(int(rounds)):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    print(json.dumps([min(seconds), peak, result]))
