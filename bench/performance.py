"""Time, error and peak memory against the peers, and how they scale."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np

import reference
import schurcast as sc
from schurcast.backend import Grid, native
from schurcast.backend.fallback import FallbackBackend

from . import datasets, peers, workloads
from .measure import Report, has_gpu, in_new_process, race, two_digits

# Here and not in the main block, so that it holds in the processes that measure memory too.
warnings.simplefilter("ignore", sc.SchurcastWarning)

BACKENDS = ["numpy", *["cupy"] * has_gpu()]


def targets(report):
    rows = []
    is_tiny = report.options.tiny
    for name in ["small-spectrum"] if is_tiny else workloads.WORKLOADS:
        job = workloads.WORKLOADS[name]()
        results = race(
            {"peer": job.make_peer()} | {b: partial(job.ours, backend=b) for b in BACKENDS},
            0 if is_tiny else 6.0,
        )
        (peer_time, peer_result), memory = (
            results["peer"],
            in_new_process(workloads.run_ours, name)[1],
        )
        for backend in BACKENDS:
            seconds, result = results[backend]
            ours = f"{seconds:.2g} s, {job.quality(result)}" + (
                f", {memory:.0f} MB" if backend == "numpy" else ", on the GPU"
            )
            rows.append(
                [
                    job.title,
                    ours,
                    f"{job.peer_name}: {peer_time:.2g} s, {job.quality(peer_result)}",
                    two_digits(peer_time / seconds),
                ]
            )
    report.table("Against the best peer", ["Job", "schurcast", "Peer", "Times faster"], rows)


def _spectrum_by(name, samples, bins):
    curve, grid = datasets.light_curve(samples), workloads.spectrum_grid(bins)
    if name in BACKENDS:
        return sc.scan(*curve, fmin=grid[0], fmax=grid[1], df=0.002, backend=name).power
    if name == "literal":
        return reference.power(*curve, np.linspace(*grid))
    return getattr(peers, name)(*curve, *grid)


def scanners(report):
    samples, bins = 3000, 20_000
    error, job = (
        workloads.spectrum_error(datasets.light_curve(samples), bins),
        workloads.spectrum(samples, bins),
    )
    names = {b: f"schurcast, {b}" for b in BACKENDS} | {
        "nifty": "nifty-ls",
        "astropy": "astropy, fast",
        "scipy": "SciPy",
        "literal": "One least-squares fit a frequency",
    }
    runners = {name: partial(_spectrum_by, name, samples, bins) for name in names} | {
        "nifty": job.make_peer()
    }
    slow = {name: runners.pop(name) for name in ("scipy", "literal")}
    results = race(runners) | race(slow, 0, 1)
    rows = [
        [
            names[name],
            f"{seconds:.2g}",
            two_digits(seconds / results["numpy"][0]),
            f"{error(power):.0e}",
            f"{in_new_process(_spectrum_by, name, samples, bins)[1]:.0f}",
        ]
        for name, (seconds, power) in results.items()
    ]
    report.table(job.title, ["Scanner", "Seconds", "Over ours", "Error", "Peak MB"], rows)


def _seeded_search(series, bins):
    curves = (datasets.light_curve(60, seed) for seed in range(series))
    return sc.search(curves, fmin=0.01, fmax=0.01 + 0.002 * (bins - 1), df=0.002, backend="numpy")


def growth(report):
    sample_counts, bin_counts, times = (
        (30, 300, 3000, 30_000, 300_000),
        (10**3, 10**4, 10**5, 10**6),
        {},
    )
    for samples in sample_counts:
        for bins in bin_counts:
            job = workloads.spectrum(samples, bins)
            results = race(
                {"nifty-ls": job.make_peer()} | {b: partial(job.ours, backend=b) for b in BACKENDS},
                1.0,
                4,
            )
            times[samples, bins] = {name: seconds for name, (seconds, _) in results.items()}
    for backend in BACKENDS:
        rows = [
            [n, *(two_digits(times[n, m]["nifty-ls"] / times[n, m][backend]) for m in bin_counts)]
            for n in sample_counts
        ]
        report.table(
            f"Times faster than nifty-ls, on {backend}",
            ["N", *(f"M = {m:,}" for m in bin_counts)],
            rows,
        )
    searches = [(1, 10**8), (300, 10**5), (3000, 10**5), (30_000, 10**5)]
    costs = [in_new_process(_seeded_search, *size) for size in searches]
    report.table(
        "Searches of seeded series, N = 60",
        ["Series", "M", "Seconds", "Peak MB"],
        [
            [*size, two_digits(s), f"{mb:.0f}"]
            for size, (s, mb) in zip(searches, costs, strict=True)
        ],
    )

    cuts = [
        ("N, at M = 1,000,000", {n: times[n, 10**6] for n in sample_counts}),
        ("M, at N = 3,000", {m: times[3000, m] for m in bin_counts}),
    ]
    cuts.append(
        (
            "series, at M = 100,000",
            {
                size[0]: {"numpy": cost[0]}
                for size, cost in zip(searches[1:], costs[1:], strict=True)
            },
        )
    )
    for axes, (label, cut) in zip(report.figure("performance", 3), cuts, strict=True):
        for name in sorted(next(iter(cut.values())), reverse=True):
            axes.loglog(
                list(cut),
                [own[name] for own in cut.values()],
                "o-",
                label=name if name == "nifty-ls" else f"schurcast, {name}",
            )
        axes.set(xlabel=label, ylabel="seconds")


def _on_fallback(job):
    from unittest.mock import patch

    with patch.dict("os.environ", SCHURCAST_NATIVE="0"):
        return job(backend="numpy")


def fallback(report):
    job = workloads.survey(1)
    results = race(
        {
            "compiled": partial(job.ours, backend="numpy"),
            "fallback": partial(_on_fallback, job.ours),
        },
        0,
        1,
    )
    ratio = two_digits(results["fallback"][0] / results["compiled"][0])
    report.say(
        f"{job.title}: the NumPy fallback takes {ratio} times as long as the compiled kernels."
    )


def _planned_transform(plan, phases, values):
    plan.setpts(phases)
    return plan.execute(values)


def transforms(report):
    import finufft

    rows = []
    sizes = [(60, 10**5), (3000, 10**6), (100_000, 10**6)]
    for samples, bins in sizes[: 1 if report.options.tiny else None]:
        t, y, _ = datasets.light_curve(samples)
        values, grid = np.stack([y, y**2]), Grid(0.0, 0.002, bins)
        phases, shifted = (
            2 * np.pi * 0.002 * t,
            values * np.exp(2j * np.pi * 0.002 * (bins // 2) * t),
        )
        backends = [native.NativeBackend(1, name) for name in native.instruction_sets()] + [
            FallbackBackend()
        ]
        runners = {
            b.kernels: partial(b.grid_sums, t, t**0, values, grid) for b in reversed(backends)
        }
        for factor, eps in ((1.25, 1e-9), (2.0, 1e-10)):
            plan = finufft.Plan(1, (bins,), n_trans=2, eps=eps, upsampfac=factor, nthreads=1)
            runners[factor] = partial(_planned_transform, plan, phases, shifted)
        results = race(runners, 0 if report.options.tiny else 3.0)
        rows.append(
            [samples, bins, *(two_digits(1e3 * seconds) for seconds, _ in results.values())]
        )
    header = [
        name if isinstance(name, str) else f"FINUFFT, {'1e-9' if name < 2 else '1e-10'}"
        for name in runners
    ]
    report.table(
        "Two non-uniform transforms on one thread, in milliseconds", ["N", "M", *header], rows
    )


def reading(report):
    import pandas as pd
    import pyarrow as pa
    import pyarrow.csv

    rows, index, rng = [], np.arange(10**7), np.random.default_rng(0)
    day, minute = np.divmod(index, 1440)
    days = pd.date_range("2000", periods=day[-1] + 1).strftime("%d.%m.%Y ").to_numpy(str)
    clocks = pd.date_range("2000", periods=1440, freq="min").strftime("%H:%M").to_numpy(str)
    times = {
        "Numbers": lambda: (index / 48 + rng.random(len(index)) / 100).round(6),
        "ISO dates": lambda: np.datetime64("2000-01-01", "s") + 60 * index,
        "Dates such as 31.12.2000 23:59": lambda: np.char.add(days[day], clocks[minute]),
    }
    for name, make in times.items():
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            table = pa.table({"t": make(), "y": rng.normal(size=len(index)).round(5)})
            pyarrow.csv.write_csv(table, file.name, pyarrow.csv.WriteOptions(quoting_style="none"))
            readers = (sc.read, pd.read_csv)
            turns = [[in_new_process(reader, file.name) for reader in readers] for _ in range(2)]
            costs = np.min(turns, axis=0)
            rows.append([name, *(f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in costs)])
    report.table("Reading ten million rows", ["Times", "schurcast.read", "pandas.read_csv"], rows)


def startup(report):
    codes = (
        "import numpy",
        "import schurcast",
        "import numpy, scipy.fft, scipy.linalg",
        "from schurcast import extract, forecast, scan",
    )
    runs = {
        code: partial(subprocess.run, [sys.executable, "-c", code], check=True) for code in codes
    }
    rows = [[f"`{code}`", f"{seconds:.2f}"] for code, (seconds, _) in race(runs, rounds=9).items()]
    report.table("Starting Python", ["Code", "Seconds"], rows)


if __name__ == "__main__":
    Report(
        "performance",
        __doc__,
        {
            f.__name__: f
            for f in (targets, scanners, growth, fallback, transforms, reading, startup)
        },
    ).run(tiny_parts=["targets", "transforms"])
