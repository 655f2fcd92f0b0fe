import shutil
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from typer import Option

from schurcast.backend import BackendRequest
from schurcast.cli.options import Input, Output, split_commas, text
from schurcast.cli.terminal import deliver, progress, say
from schurcast.data.checks import one_of, whole_number
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.notes import COMMAND, worded
from schurcast.plotting.figures import check_plot_path
from schurcast.reproductions import harmonic, nullspace, periodic, skeleton
from schurcast.reproductions.comparison import Comparison, Run

PAPERS = {
    "harmonic": harmonic.PAPER,
    "periodic": periodic.PAPER,
    "nullspace": nullspace.PAPER,
    "skeleton": skeleton.PAPER,
}
_MAX_WIDTH = 100  # of a paragraph
_PIPE_WIDTH = 130  # of a table, where no terminal limits it


def run(
    papers: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PAPER]...", help=f"Any of {', '.join(PAPERS)}; by default all."),
    ] = None,
    plot: Annotated[Path | None, text("FOLDER", "Draw the figures there, as .png files.")] = None,
    full: Annotated[
        bool, Option("--full", help="The papers' own sizes. The null space then takes hours.")
    ] = False,
    signals: Annotated[
        int | None, text("N", "The null space's signals in each band; 4,000 with --full.")
    ] = None,
    anderson: Annotated[
        Path | None, text("FILE", "The skeleton paper's temperatures, anderson1.dat.")
    ] = None,
    iron: Annotated[Path | None, text("FILE", "Its iron production, basiron.dat.")] = None,
    output: Annotated[
        Path | None,
        text("FILE", "Write every number as a row of .csv, .json or .parquet.", "--output", "-o"),
    ] = None,
    threads: Annotated[int | None, text("N", "CPU threads; by default all.")] = None,
) -> None:
    """Run the four papers' experiments, and print our numbers beside the published ones.

    Two series and ARIMA need the extra schurcast[papers]. Two more series are in no package: they
    are files of Hyndman's Time Series Data Library. What is missing is skipped, and named.

    \b
    Examples:
      schurcast papers
      schurcast papers harmonic periodic --plot figures
      schurcast papers skeleton --full --anderson anderson1.dat --iron basiron.dat
    """
    names = [one_of(name.lower(), "The paper", PAPERS) for name in split_commas(papers) or PAPERS]
    files = {name: path for name, path in (("Anderson", anderson), ("iron", iron)) if path}
    Output(output).check(Input([str(path) for path in files.values()]))
    for option, value, paper in (
        ("--signals", signals, "nullspace"),
        ("--anderson", anderson, "skeleton"),
        ("--iron", iron, "skeleton"),
    ):
        if value is not None and paper not in names:
            say(f"warning: {option} has no effect without the paper {paper}.")
    if full and set(names) == {"periodic"}:
        say("warning: --full has no effect: this paper always has its full size.")
    state = Run(
        is_full=full,
        signals=None if signals is None else whole_number(signals, "--signals", 2),
        series={name: skeleton.read_series(path) for name, path in files.items()},
        threads=BackendRequest.parse("cpu", threads).threads,
        figures=plot and _folder_for_figures(plot),
    )
    print('Each cell is "ours (published)". A star marks a number that does not reproduce.')
    frames = []
    for name in dict.fromkeys(names):
        print(f"\n== {name}: {PAPERS[name].citation} ==", flush=True)
        for experiment in PAPERS[name].experiments:
            comparison = _with_progress(name, experiment, state)
            _print(comparison)
            frames.append(comparison.to_frame().assign(paper=name))
    table = pd.concat(frames, ignore_index=True)
    print("\n== summary ==")
    for name, judged in table.groupby("paper", sort=False)["reproduces"]:
        print(f"{name}: {judged.sum()} of the {judged.count()} numbers that we compare reproduce.")
    if output is not None:
        deliver(table[["paper", *table.columns[:-1]]], output)
    if state.drawn:
        say(f"Drew {', '.join(path.name for path in state.drawn)} in {plot}.")


def _folder_for_figures(folder: Path) -> Path:
    optional("matplotlib", "A plot", "plot")
    folder = folder.expanduser()
    if folder.is_file() or folder.suffix.lower() in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot is {folder}; there are several figures, so name a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    check_plot_path(folder / "harmonic.png")
    return folder


def _with_progress(name: str, experiment: Callable[[Run], Comparison], state: Run) -> Comparison:
    state.steps = 0
    doing = f"{name}: {experiment.__name__.replace('_', ' ')}"
    with progress(doing, lambda: state.steps) as state.advance:
        return experiment(state)


def _print(comparison: Comparison) -> None:
    width = shutil.get_terminal_size((_PIPE_WIDTH, 0)).columns
    lines = ["", *textwrap.wrap(comparison.title, min(width, _MAX_WIDTH))]
    table = comparison.grid().to_string(line_width=width - 2)
    lines += [f"  {line}".rstrip(" \\") for line in table.splitlines()]
    for remark in (comparison.verdict, *comparison.remarks):
        lines += textwrap.wrap(worded(remark, COMMAND), min(width, _MAX_WIDTH))
    print(*lines, sep="\n", flush=True)
