import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Option

from schurcast.backend.executors import Runner
from schurcast.cli.journal import Journal
from schurcast.cli.options import (
    Compute,
    Frequencies,
    Input,
    Noise,
    Output,
    Scheduler,
    Terms,
    Unit,
    cluster,
    with_groups,
)
from schurcast.cli.spectra import with_periods
from schurcast.cli.survey import Position, Survey
from schurcast.cli.terminal import progress, say, show
from schurcast.data.checks import one_of
from schurcast.data.gathering import Batcher
from schurcast.data.units import DAYS_PER_UNIT, frequency_unit
from schurcast.errors import InputError
from schurcast.files.output import to_csv
from schurcast.plotting.spectra import plot_search
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.core.survey import OK, Settings, new_batcher, warn_of_doubts
from schurcast.spectral.search import stream_search


@with_groups
def run(
    *,
    grid: Frequencies,
    nterms: Terms = 1,
    given: Annotated[
        str, Option(metavar="TREND", help="mean, linear, quadratic or cubic.")
    ] = "mean",
    noise: Noise = "stated",
    top: Annotated[int, Option(metavar="N", help="The peaks to keep of each series.")] = 5,
    resume: Annotated[
        bool, Option("--resume", help="Continue the run that was writing --output.")
    ] = False,
    scheduler: Scheduler = None,
    unit: Unit = None,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Find the best peaks of many series: one a file, or several in a long file.

    With --output, rows go to OUTPUT.partial as they are found, and a stopped run can resume.

    \b
    Examples:
      schurcast search curves/ --fmin 1 --fmax 5 --df 4e-5 --output peaks.csv
      schurcast search curves/ --fmin 1 --fmax 5 --df 4e-5 --output peaks.csv --resume
      schurcast search survey.parquet --id star --nterms 3 --scheduler tcp://localhost:8786
    """
    target.check(source)
    if unit is not None:
        one_of(unit, "--unit", DAYS_PER_UNIT)
    settings, journal = Settings(top, Limits(**vars(grid)), nterms, given, noise), None
    if target.output is not None and (target.output.is_file() or not target.output.exists()):
        reading = {name: value for name, value in vars(source).items() if name != "files"}
        journal = Journal(
            target.output,
            vars(grid)
            | reading
            | {"top": top, "nterms": nterms, "given": given, "noise": noise, "unit": unit},
            resume,
        )
    elif resume or target.output is not None:
        raise InputError(
            "--resume and --output need a regular file to write to; for a pipe, drop both."
        )
    start = journal.position if journal else Position()
    outputs = [journal.output, journal.rows_path] if journal else []
    if start.series:
        say(f"{start.series:,} series were done before.")
    if journal and journal.is_complete:
        if next(iter(Survey(source, unit, start, outputs, Batcher(1.0), False)), None) is not None:
            raise InputError(
                f"{journal.output} is complete, and there are new files. Drop --resume to search "
                "them all."
            )
        return

    sink = _Sink(journal, keeps_best=target.plot is not None)
    total = (
        len(source.files)
        if len(source.files) > 1 and all(Path(file).is_file() for file in source.files)
        else 0
    )
    with cluster(scheduler) as client, progress("Searching series", total) as advance:
        advance(start.series)
        runner, doubts = Runner(client, compute.backend, compute.threads), Counter[str]()
        survey = Survey(
            source, unit, start, outputs, new_batcher(settings, runner), runner.is_remote
        )
        try:
            for parts in stream_search(survey, survey.batcher, settings, runner, doubts, advance):
                frames = [with_periods(part.to_frame(), part._unit or unit) for part in parts]
                sink.unit = sink.unit or parts[0]._unit
                sink.add(pd.concat(frames), survey.after(sum(map(len, parts))))
        except KeyboardInterrupt:
            say("Stopped." + " Run the same command with --resume to continue." * bool(journal))
            raise
        finally:
            if journal and sink.failed < sink.count:
                journal.save()
    best = sink.close()
    warn_of_doubts(doubts, sink.count)
    if target.plot is not None:
        plot_search(
            best["frequency"].to_numpy(),
            best["power"].to_numpy(),
            target.plot,
            target.title or source.title,
        )
        say(f"Drew {target.plot}.")


class _Sink:
    """Rows go to the journal or down a pipe at once; only a terminal's are kept until the end."""

    def __init__(self, journal: Journal | None, keeps_best: bool) -> None:
        self.journal, self.keeps_best = journal, keeps_best
        self.is_resumed = journal is not None and journal.position.series > 0
        self.unit: str | None = None
        self.kept: list[pd.DataFrame] = []
        self.count, self.failed, self.first_failure = 0, 0, ""

    def add(self, frame: pd.DataFrame, position: Position) -> None:
        failures = frame["status"][frame["status"] != OK]
        if self.journal is not None:
            self.journal.append(frame, position)
        elif sys.stdout.isatty():
            self.kept.append(frame)
        else:
            sys.stdout.buffer.write(to_csv(frame, header=self.count == 0))
            sys.stdout.buffer.flush()
            self.kept += [frame[frame["rank"] == 1]] * self.keeps_best
        self.count += int(np.sum(frame["rank"] == 1))
        self.failed += len(failures)
        self.first_failure = self.first_failure or next(iter(failures), "")

    def close(self) -> pd.DataFrame:
        """Returns each series' best row, if those were asked for."""
        if self.failed == self.count and not self.is_resumed:
            if self.journal is not None:
                self.journal.rows_path.unlink(missing_ok=True)
                self.journal.state_path.unlink(missing_ok=True)
            raise InputError(f"No series could be searched. {self.first_failure}")
        if self.journal is not None:
            self.kept = [self.journal.rows()] if self.keeps_best else []
            self.journal.finish()
            say(
                f"Wrote the peaks of {self.journal.position.series:,} series to "
                f"{self.journal.output}."
            )
        elif sys.stdout.isatty():
            show(
                pd.concat(self.kept).drop(
                    columns=["fmin", "fmax", *["status"] * (self.failed == 0)]
                )
            )
            say(
                f"Searched from {min(f['fmin'].min() for f in self.kept):.6g} to "
                f"{max(f['fmax'].max() for f in self.kept):.6g} {frequency_unit(self.unit)}."
            )
        if self.failed:
            say(
                f"warning: {self.failed:,} of {self.count:,} series could not be searched; see "
                f"their status. The first: {self.first_failure}"
            )
        return pd.concat(self.kept).query("rank == 1") if self.keeps_best else None
