"""Many series on one time axis: python -m bench.cubes [speed] [memory] [calibration]"""

import argparse
import time
import warnings

import numpy as np
import scipy.fft
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import schurcast as sc
from bench.measure import in_new_process

SAMPLES = 500
BINS = 1250  # five to a peak, up to the Nyquist frequency of even times


def sinusoids(t, series, rng):
    frequency = rng.uniform(0.02, 0.45, (series, 1))
    phase = rng.uniform(0, 2 * np.pi, (series, 1))
    return np.sin(2 * np.pi * frequency * t + phase) + rng.normal(size=(series, len(t)))


def by_product(t, y, frequency):
    """The classical periodogram's best bin, which is neither exact nor refined."""
    angle = 2 * np.pi * np.outer(t, frequency)
    waves = np.stack([np.cos(angle), np.sin(angle)], axis=2).reshape(len(t), -1).astype("f4")
    return best_bins(y, lambda rows: (rows @ waves).view("c8"))


def by_fft(y):
    return best_bins(y, lambda rows: scipy.fft.rfft(rows, 2 * BINS)[:, 1:])


def best_bins(y, transform):
    """A few hundred rows at a time, which stay in the cache."""
    best = []
    for rows in np.array_split(y, len(y) // 250):
        rows = rows.astype("f4")
        best.append(np.abs(transform(rows - rows.mean(axis=1, keepdims=True))).argmax(axis=1))
    return np.concatenate(best)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def with_error(values, digits=2):
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def search_cases(series):
    rng = np.random.default_rng(0)
    grid = {"fmin": 0.5 / BINS, "fmax": 0.5, "df": 0.5 / BINS}
    frequency = grid["df"] * np.arange(1, BINS + 1)
    t = np.sort(rng.uniform(0, SAMPLES, SAMPLES))
    y = sinusoids(t, series, rng)
    yield "uneven times, a float32 product", t, y, grid, lambda: by_product(t, y, frequency)
    t = np.arange(float(SAMPLES))
    y = sinusoids(t, series, rng)
    yield "even times, a float32 rfft", t, y, grid, lambda: by_fft(y)
    yield "the same, on our default grid", t, y, {}, lambda: by_fft(y)


def speed(rounds, shrink):
    series = 10_000 // shrink
    print(f"search of {series:,} x {SAMPLES} on one thread: the peer's time over ours")
    for name, t, y, grid, peer in search_cases(series):
        for top in (1, 5):

            def ours(curves=(t, y), top=top, grid=grid):
                return sc.search(curves, top=top, threads=1, **grid)

            alone = ours([(t, row) for row in y[:1000]])
            is_same = np.abs(ours().frequency[:1000] - alone.frequency) * SAMPLES < 1e-4
            ratios = [seconds(peer) / seconds(ours) for _ in range(rounds)]
            print(f"  {name}, top={top}: {with_error(ratios)}; {is_same.mean():.2%} as row by row")

    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 1000, 100))
    y = np.sin(2 * np.pi * t / 365.25) + rng.normal(size=(10 * series, 100))
    y[rng.random(y.shape) < 1 / 3] = np.nan

    def fit():
        return sc.fit_periods((t, y), 365.25, threads=1)

    def loop():
        return [
            sc.extract(t, row, known=[1 / 365.25], max_components=0, threads=1) for row in y[:50]
        ]

    # extract may fit its noise, so the exact check is against lstsq.
    design = np.array([np.cos(2 * np.pi * t / 365.25), np.sin(2 * np.pi * t / 365.25), t**0]).T
    plain = [np.linalg.lstsq(design[row == row], row[row == row])[0] for row in y[:1000]]
    error = np.abs(fit().amplitude[:1000, 0] - np.hypot(*np.transpose(plain)[:2])).max()
    print(f"fit_periods differs from lstsq by at most {error:.1g}")
    ours, theirs = np.array([(seconds(fit) / len(y), seconds(loop) / 50) for _ in range(rounds)]).T
    print(f"fit_periods of {len(y):,} x 100, a third missing: {with_error(1e6 * ours)} µs each,")
    print(f"  which is {with_error(theirs / ours, 0)} times as fast as a loop of extract")


def fit_dask_cube(width):
    import dask.array as da
    import xarray as xr

    values = da.random.default_rng(0).random((2000, 64, width), chunks=(2000, 32, 32))
    sc.fit_periods(xr.DataArray(values, dims=("time", "y", "x")), 365.25, threads=1)


def memory(_, shrink):
    for width in (256 // shrink, 2560 // shrink):
        _, peak = in_new_process(fit_dask_cube, width)
        print(f"A Dask cube of {64 * width * 2000 * 8 / 1e6:,.0f} MB: a peak of {peak:.0f} MB")


def calibration(_, shrink):
    print("The share of p-values below 0.05 in noise, in per cent")
    rng = np.random.default_rng(2)
    for samples, memory, period in ((12, 0, 6), (60, 0, 12), (60, 0.7, 12), (200, 0.7, 25)):
        shares = []
        for noise, series in (("stated", 100_000), ("fitted", 10_000), ("correlated", 2000)):
            y = lfilter([1], [1, -memory], rng.normal(size=(series // shrink, samples + 50)))[
                :, 50:
            ]
            is_low = sc.fit_periods((None, y), period, noise=noise, threads=1).p_value < 0.05
            shares.append(f"{noise} {with_error(100 * is_low, 1)}")
        print(f"  {samples} samples, AR(1) of {memory}, period {period}: {', '.join(shares)}")


def main():
    parts = {"speed": speed, "memory": memory, "calibration": calibration}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed"], help=", ".join(parts))
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    arguments = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in arguments.parts:
            parts[name](*((2, 40) if arguments.tiny else (arguments.rounds, 1)))


if __name__ == "__main__":
    main()
