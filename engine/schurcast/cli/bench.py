from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from typer import Option

from schurcast.benchmark.jobs import JOBS
from schurcast.benchmark.scaling import ROUNDS, measure, settings_for, sized
from schurcast.cli.options import Input, Output, split_commas, text
from schurcast.cli.terminal import backend_in_words, deliver, progress, say, show
from schurcast.data.checks import one_of, real_number, whole_number
from schurcast.plotting.speed import plot_speed_ups

_LEAST_SIZES = {"series": 2, "samples": 30, "bins": 1000}
_MOST_THREADS = 4096


def run(
    job: Annotated[
        list[str] | None, text("NAME", f"Any of {', '.join(JOBS)}; by default search.")
    ] = None,
    series: Annotated[int | None, text("N", "By default as many as fill --seconds.")] = None,
    samples: Annotated[int | None, text("N", "Of each series.")] = None,
    bins: Annotated[int | None, text("N", "The frequencies of each series.")] = None,
    threads: Annotated[
        list[str] | None, text("COUNTS", "Such as 1,8,64; by default doublings up to all cores.")
    ] = None,
    workers: Annotated[
        list[str] | None, text("COUNTS", "Of Dask workers to start on this machine, such as 1,4.")
    ] = None,
    seconds: Annotated[float, Option(metavar="S", help="About how long to measure for.")] = 45,
    output: Annotated[
        Path | None, text("FILE", "Write the table as .json, .csv or .parquet.", "--output", "-o")
    ] = None,
    plot: Annotated[Path | None, text("FILE", "Draw the speed-ups, as .png, .svg or .pdf.")] = None,
) -> None:
    """Measure how a job's speed grows with threads, GPUs and Dask workers, and check its answer.

    \b
    speed_up      Times as fast as one CPU thread, with its standard error over the rounds.
    efficiency    1 if n threads, GPUs or workers are n times as fast as one of them.
    serial_share  The part of the job that cannot be shared, by Amdahl's law; blank without a gain.
    error         Of the answer, against plain least squares or the seeded truth.

    The exit status is 1 if any answer is wrong. The job calls is the largest fit of the paper
    behind Harmonic.paper; it needs the extra papers.

    \b
    Examples:
      schurcast bench --plot speed-up.png
      schurcast bench --job search,calls --threads 1,8,64 --workers 8 --output speed.json
    """
    real_number(seconds, "seconds", 0, 3600, above=True)
    Output(output, plot).check(Input([]))
    names = [one_of(name, "job", JOBS) for name in split_commas(job) or ["search"]]
    given = {"series": series, "samples": samples, "bins": bins}
    sizes = {
        name: whole_number(size, name, _LEAST_SIZES[name])
        for name, size in given.items()
        if size is not None
    }
    thread_counts = _counts(threads, "threads")
    worker_counts = _counts(workers, "workers")
    tables = []
    for kind in (JOBS[name] for name in names):
        idle = [f"--{size}" for size in sizes if size not in kind.sizes]
        idle += ["--workers"] if worker_counts and "series" not in kind.sizes else []
        if idle:
            say(f"warning: {', '.join(idle)} has no effect on {kind.name}.")
        task = kind(**{name: size for name, size in sizes.items() if name in kind.sizes})
        settings = settings_for(task, thread_counts, worker_counts)
        with progress(f"Measuring {kind.name}", (ROUNDS + 1) * len(settings)) as advance:
            if "series" in kind.sizes and series is None:
                task = sized(task, settings, seconds / len(names))
            tables.append(table := measure(task, settings, advance))
        shape = "".join(f", {getattr(task, size):,} {size}" for size in kind.sizes)
        say(f"{kind.name}{shape}, on {backend_in_words('numpy')}: medians of {ROUNDS} rounds.")
    table = pd.concat(tables, ignore_index=True).convert_dtypes(
        convert_string=False, convert_floating=False
    )
    slower = table["on"][(table["count"] > 1) & table["serial_share"].isna()]
    hidden = ["kind", "count", "seconds", *_LEAST_SIZES, *["job"] * (len(names) == 1)]
    show(table.drop(columns=hidden, errors="ignore"))
    if len(slower):
        say(f"{slower.iloc[0]} gained nothing: the job is too small, or the machine is busy.")
    if "gpus" not in set(table["kind"]):
        say("No GPU was measured; schurcast doctor says why.")
    if output is not None:
        deliver(table, output)
    if plot is not None:
        plot_speed_ups(table, plot)
        say(f"Drew {plot}.")
    if (table["check"] != "ok").any():
        raise typer.Exit(1)


def _counts(values: list[str] | None, option: str) -> list[int]:
    parts = (int(part) if part.isdigit() else part for part in split_commas(values))
    return [whole_number(part, option, most=_MOST_THREADS) for part in parts]
