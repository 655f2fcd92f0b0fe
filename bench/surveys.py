"""The peak memory of surveys as they grow, in Python and through the command."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

SAMPLES = 20
GRID = {"fmin": 0.01, "fmax": 2.0, "df": 0.01}
# The peak of a child is read from within, since one inherits its parent's through the fork.
PEAK = "print([l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l][0])"


def write_survey(folder, series, is_scattered):
    """Parts of 10,000 series; or, scattered, five parts that each hold a fifth of every series."""
    rng = np.random.default_rng(0)
    folder.mkdir()
    epochs = 5 if is_scattered else 1
    for epoch in range(epochs):
        for first in range(0, series, 10_000):
            ids = np.arange(first, min(first + 10_000, series)).repeat(SAMPLES // epochs)
            t = (epoch + rng.uniform(size=len(ids))) * 20 / epochs
            y = np.sin(5 * t) + rng.normal(size=len(ids))
            table = pa.table({"id": ids, "t": t, "y": y})
            pq.write_table(table, folder / f"part-{epoch}-{first:08}.parquet")


def peak_megabytes(code):
    done = subprocess.run([sys.executable, "-c", f"{code}\n{PEAK}"], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return int(done.stdout.split()[-1]) * 1024 / 1e6


def jobs(folder, scattered):
    flags = [f"--{name}={value}" for name, value in GRID.items()]

    def command(source, suffix):
        arguments = ["search", str(source), *flags, "--top=1", "-o", f"{source}.{suffix}"]
        return f"from schurcast.cli import run\nassert run({arguments}) == 0"

    call = f"import schurcast as sc\nsc.search({str(folder)!r}, "
    return {
        "`search`, five peaks on a given grid": f"{call}**{GRID})",
        "`search`, five peaks on each series' own grid": f"{call}fmax=2)",
        **{
            f"The command, to {name}": command(folder, name.lower())
            for name in ("CSV", "JSON", "Parquet")
        },
        "The command, to CSV, with each series spread over five parts": command(scattered, "csv"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--tiny", action="store_true", help="Only see that it runs.")
    arguments = parser.parse_args()
    counts = [100] if arguments.tiny else arguments.series
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        for series in counts:
            folders = [Path(scratch, f"{name}{series}") for name in ("together", "scattered")]
            for is_scattered, folder in enumerate(folders):
                write_survey(folder, series, is_scattered)
            for name, code in jobs(*folders).items():
                rows.setdefault(name, []).append(f"{peak_megabytes(code):.0f}")
    print("| Peak MB |", " | ".join(f"{count:,} series" for count in counts), "|")
    print("|---" * (1 + len(counts)) + "|")
    for name, cells in rows.items():
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
