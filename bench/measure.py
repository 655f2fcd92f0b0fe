"""Clocks, memory, and the tables that the commands write."""

import argparse
import platform
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import schurcast as sc
from schurcast.backend.devices import gpu_backend
from schurcast.backend.machine import available_cores
from schurcast.backend.selection import cpu_backend

CORES = available_cores()


def has_gpu():
    try:
        gpu_backend()
    except sc.BackendError:
        return False
    return True


def two_digits(number):
    """A timing on a shared machine holds no third."""
    rounded = float(f"{number:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(runners, budget=3.0, rounds=3):
    """Each runner's least time and its result. They take turns, so that all meet the same noise."""
    best, spent, turns = {}, 0.0, 0
    while turns < rounds or (spent < budget and turns < 300):
        for name, work in runners.items():
            seconds, result = timed(work)
            best[name] = min(seconds, best.get(name, [seconds])[0]), result
            spent += seconds
        turns += 1
    return best


def _with_peak(function, arguments):
    seconds, _ = timed(lambda: function(*arguments))
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak
        return seconds, int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def in_new_process(function, *arguments):
    """The seconds, and the whole process's peak memory in MB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    gpu = (
        gpu_backend().xp.cuda.runtime.getDeviceProperties(0)["name"].decode()
        if has_gpu()
        else "no GPU"
    )
    cpu = f"{model[1] if model else platform.processor()}, {CORES} logical cores"
    return f"{cpu}, {cpu_backend().kernels} kernels, {gpu}, Python {platform.python_version()}"


class Report:
    """Markdown on standard output and in FOLDER/NAME.md, from the parts that the command names."""

    def __init__(self, name, description, parts, add_options=lambda parser: None):
        parser = argparse.ArgumentParser(f"python -m bench.{name}", description=description)
        parser.add_argument(
            "parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all"
        )
        parser.add_argument("--output", type=Path, default=Path("build/bench"), help="a folder")
        parser.add_argument("--tiny", action="store_true", help="only show that it runs")
        add_options(parser)
        self.options, self.name, self.parts, self.lines = parser.parse_args(), name, parts, []
        if unknown := set(self.options.parts) - set(parts):
            parser.error(f"no part is called {min(unknown)}")

    def run(self, tiny_parts=None):
        """With --tiny, only `tiny_parts` run, if there are such."""
        default = tiny_parts if self.options.tiny and tiny_parts else self.parts
        self.options.output.mkdir(parents=True, exist_ok=True)
        self.say(f"{machine()}.")
        for name in self.options.parts or default:
            self.parts[name](self)
            (self.options.output / f"{self.name}.md").write_text("\n\n".join(self.lines) + "\n")

    def say(self, text):
        self.lines.append(text)
        print(text + "\n", flush=True)

    def table(self, title, header, rows):
        def line(cells):
            return (
                "| "
                + " | ".join(
                    f"{c:.4g}" if isinstance(c, float) else f"{c:,}" if isinstance(c, int) else c
                    for c in cells
                )
                + " |"
            )

        self.say(
            "\n".join(
                [f"### {title}\n", line(header), "|---" * len(header) + "|", *map(line, rows)]
            )
        )

    def figure(self, name, columns):
        """Yields the axes, one by one, and saves the figure after the last."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(min(2 + 4 * columns, 13), 3.6), layout="constrained")
        for axes in figure.subplots(1, columns, squeeze=False)[0]:
            yield axes
            axes.spines[["top", "right"]].set_visible(False)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(
                    frameon=False,
                    fontsize="small",
                    ncols=2 if columns == 1 else 3,
                    loc="upper center",
                    bbox_to_anchor=(0.5, -0.18),
                    columnspacing=1,
                )
        figure.savefig(self.options.output / f"{name}.png", dpi=90)
