"""Long records and large surveys: against an earlier release, over workers, and in memory."""

import cProfile
import json
import os
import pstats
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import reference
import schurcast as sc
from schurcast.backend.selection import cpu_backend

from .measure import CORES, Report, timed, two_digits

SAMPLES = 60
GRID = {"fmin": 0.002, "fmax": 200, "df": 0.002, "backend": "numpy"}


def in_release(folder, rounds, *job):
    """The best seconds, the peak MB and the result, in a new process."""
    environment = os.environ | ({"PYTHONPATH": str(folder)} if folder else {})
    command = [sys.executable, "-m", "bench.jobs", *map(str, (rounds, *job))]
    return json.loads(
        subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )


def seeded_columns(series, seed=0):
    rng = np.random.default_rng(seed)
    t, dy = np.sort(rng.uniform(0, 100, (series, SAMPLES))), rng.uniform(0.5, 1, (series, SAMPLES))
    y = np.sin(2 * np.pi * rng.uniform(0.1, 0.4, (series, 1)) * t) + dy * rng.normal(size=t.shape)
    return {"t": t.ravel(), "y": y.ravel(), "dy": dy.ravel()}


def write_survey(path, series, per_group):
    offsets, writer = SAMPLES * np.arange(per_group + 1, dtype=np.int32), None
    for first in range(0, series, per_group):
        lists = {
            name: pa.ListArray.from_arrays(offsets, values)
            for name, values in seeded_columns(per_group, first).items()
        }
        table = pa.table({"id": first + np.arange(per_group)} | lists)
        writer = writer or pq.ParquetWriter(
            path, table.schema, use_dictionary=False, compression=None
        )
        writer.write_table(table)
    writer.close()


def releases(report):
    if report.options.release is None:
        report.say("No --release was given to compare with.")
        return
    with tempfile.TemporaryDirectory() as folder:
        (files := Path(folder, "curves")).mkdir()
        for k, rows in enumerate(
            np.column_stack(list(seeded_columns(5000).values())).reshape(5000, -1, 3)
        ):
            np.savetxt(files / f"{k:04}.csv", rows, "%.6f", ",", header="t,y,dy", comments="")
        jobs = {
            "`extract`, 150 modes of a Kepler star": (2, "modes", 150),
            "`extract`, 1,000,000 even samples": (2, "even", 10**6),
            "`search`, Stripe 82, 1 term": (7, "stripe82", 1),
            "`search`, Stripe 82, 3 terms": (3, "stripe82", 3),
            "`forecast`, M4 Hourly": (5, "m4_hourly"),
            "`forecast`, M4 Hourly, with 95% intervals": (2, "m4_hourly", 95),
            "`schurcast search`, 5,000 small CSV files": (
                1,
                "command",
                "search",
                files,
                "--fmax=20",
                "--df=0.002",
                "-o",
                f"{folder}/peaks.csv",
            ),
        }
        rows = []
        for title, job in jobs.items():
            (ours, _, found), (theirs, _, expected) = (
                in_release(release, *job) for release in (None, report.options.release)
            )
            if job[1] == "stripe82":
                same = np.isclose(found, expected, rtol=0, atol=1e-7)
                title += (
                    f" ({same[:, 0].sum()} best peaks and {same.mean():.1%} of all are the same)"
                )
            rows.append([title, two_digits(ours), two_digits(theirs), two_digits(theirs / ours)])
    report.table("Against the release", ["Job", "Seconds", "Its seconds", "Times faster"], rows)


def sizes(report):
    jobs = {
        "`extract`, 10,000,000 even samples": ("even", 10**7),
        "`extract`, 1,000 modes of a Kepler star": ("modes", 1000),
    }
    costs = {title: in_release(None, 1, *job) for title, job in jobs.items()}
    for series in (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            write_survey(path := f"{folder}/survey.parquet", series, 10_000)
            costs[f"`search`, {series:,} series from Parquet, 200 frequencies"] = in_release(
                None, 1, "parquet", path
            )
            options = "--fmax=0.4", "--df=0.002", "--top=1", "-o", f"{folder}/peaks.csv"
            costs[f"`schurcast search --top 1`, the same {series:,}"] = in_release(
                None, 1, "command", "search", path, *options
            )
    report.table(
        "Sizes",
        ["Job", "Seconds", "Peak MB"],
        [[title, two_digits(s), round(mb)] for title, (s, mb, _) in costs.items()],
    )


def workers(report):
    from distributed import Client, LocalCluster

    warnings.simplefilter("ignore", sc.SchurcastWarning)
    frame = pd.DataFrame(seeded_columns(20_000) | {"id": np.repeat(np.arange(20_000), SAMPLES)})
    sc.search(frame[:600], **GRID)
    (profile := cProfile.Profile()).runcall(sc.search, frame, threads=1, **GRID)
    report.say(
        f"A long frame of 20,000 series takes {pstats.Stats(profile).total_calls / 20_000:.1f} "
        "Python calls per series."
    )
    on = {n: partial(sc.search, frame[: 5000 * SAMPLES], threads=n, **GRID) for n in (1, CORES)}
    pairs = np.array([[timed(on[n])[0] for n in on] for _ in range(5)])
    rows = [
        [
            "Threads",
            5000,
            *map(two_digits, np.median(pairs, axis=0)),
            f"{np.median(pairs[:, 0] / pairs[:, 1]):.2f}",
        ]
    ]
    series, seconds = 1000 * round(report.options.seconds * 5 / pairs[:, 0].min()), []
    with tempfile.TemporaryDirectory() as folder:
        write_survey(path := f"{folder}/survey.parquet", series, 1000)
        for count in (1, CORES):
            local = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=50,
            )
            with local, Client(local) as client:
                seconds.append(timed(partial(sc.search, path, executor=client, **GRID))[0])
    rows.append(
        [
            "Dask workers, from Parquet",
            series,
            *map(two_digits, seconds),
            f"{seconds[0] / seconds[1]:.2f}",
        ]
    )
    report.table(
        "Workers", ["On", "Series", "Seconds on 1", f"Seconds on {CORES}", "Speed-up"], rows
    )


def _screen_trial(kernels, kind, seed, bins_per_peak):
    """The peaks' difference, the bins outside their bounds, and whether the screen settled it."""
    # Half of the series are long, since only then does the ceiling prune.
    samples = 30 + 37 * seed % 400 + 1200 * (seed // 8 % 2)
    curve = reference.hard_series(seed, kind, samples)
    nterms = 1 + seed % 8
    difference, model, grids = reference.screen_disagreement(
        kernels, [curve], nterms, 5, bins_per_peak=bins_per_peak
    )
    batch = model.batch(kernels)
    grid = grids.of(0)
    lower, upper, ceiling = kernels.screen_bounds(batch, grid, nterms)
    power = kernels.grid_scores(batch, grid, nterms, False)
    outside = (power < lower) | (power > np.minimum(upper, ceiling))
    slices = np.array([[*grid, 0, grid.bins, np.ptp(curve[0])]])
    return (
        difference,
        outside.sum(),
        kernels.screened_maxima(batch, slices, nterms, 5)[0, 0, 1] >= 0,
    )


def screen(report):
    """The screened peaks against the whole float64 spectrum's, and the bounds against each bin."""
    options = report.options
    kernels = cpu_backend(1)
    rows = []
    # The tables cannot serve a coarse grid, whatever the leakage.
    methods = {"direct": 0.0} | ({"tables": np.inf} if options.bins_per_peak > 4.1 else {})
    for kind, method in product(reference.HARD_SERIES, methods):
        kernels.most_leakage = methods[method]
        seeds = range(2 if options.tiny else options.trials)
        trials = [_screen_trial(kernels, kind, seed, options.bins_per_peak) for seed in seeds]
        difference, outside, is_settled = np.transpose(trials)
        settled = f"{100 * is_settled.mean():.0f}"
        rows.append([kind, method, f"{difference.max():.0e}", int(outside.sum()), settled])
    header = [
        "Series",
        "Screen",
        "Largest difference in power",
        "Bins outside their bounds or ceiling",
        "% settled by the screen",
    ]
    report.table(f"The screen, on {len(seeds)} series of each kind", header, rows)


def add_options(parser):
    parser.add_argument(
        "--release", type=Path, help="a folder into which an earlier release is installed"
    )
    parser.add_argument("--seconds", type=float, default=60, help="of the job on one Dask worker")
    parser.add_argument("--bins-per-peak", type=float, default=5, help="in the test of the screen")
    parser.add_argument("--trials", type=int, default=200)


if __name__ == "__main__":
    Report(
        "scale",
        __doc__,
        {part.__name__: part for part in (releases, sizes, workers, screen)},
        add_options,
    ).run(tiny_parts=["screen"])
