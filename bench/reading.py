"""`schurcast.read` beside `pandas.read_csv`, in CPU time: python -m bench.reading"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import schurcast as sc


def tables(rows):
    rng = np.random.default_rng(0)
    t = 58000 + np.sort(rng.uniform(0, 3000, rows))
    y = 15 + rng.normal(0, 0.3, rows)
    dy = rng.uniform(0.01, 0.1, rows)
    stamps = pd.date_range("2020", periods=rows, freq="min")
    survey = {"id": np.arange(rows) // 500, "band": rng.choice(["g", "r"], rows)}
    return {
        "Time, value and error, with all digits": pd.DataFrame({"t": t, "y": y, "dy": dy}),
        "The same, with six decimals": pd.DataFrame({"t": t, "y": y, "dy": dy}).round(6),
        "A survey, with ids and bands": pd.DataFrame(survey | {"t": t, "y": y, "dy": dy}).round(6),
        "ISO dates, which pandas leaves as text": pd.DataFrame({"ds": stamps, "y": y.round(3)}),
    }


def cpu_seconds(read, path):
    """Of all the process's threads together."""
    start = time.process_time()
    read(path)
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--tiny", action="store_true", help="Only see that it runs.")
    arguments = parser.parse_args()
    if arguments.tiny:
        arguments.rows = 1000
        arguments.rounds = 2
    print(f"CPU time of pandas {pd.__version__} over ours, with its standard error")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, frame in tables(arguments.rows).items():
            frame.to_csv(path, index=False)
            np.testing.assert_array_equal(sc.read(path).y, frame["y"])
            # They take turns, so that both meet the same noise.
            ratios = [
                cpu_seconds(pd.read_csv, path) / cpu_seconds(sc.read, path)
                for _ in range(arguments.rounds)
            ]
            error = np.std(ratios, ddof=1) / np.sqrt(len(ratios))
            print(f"{name:42} {np.mean(ratios):.2f} ± {error:.2f}")


if __name__ == "__main__":
    main()
