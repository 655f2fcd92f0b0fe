"""What the commands search and periods share: the journal, the workers, and where the rows go."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

import numpy as np
import pandas as pd
from typer import Option

from schurcast.backend.executors import Runner
from schurcast.cli.journal import Journal
from schurcast.cli.options import Compute, Input, Output, Scheduler, Unit, cluster
from schurcast.cli.spectra import with_periods
from schurcast.cli.survey import Position, Survey
from schurcast.cli.terminal import progress, say, show
from schurcast.data.units import frequency_unit
from schurcast.errors import InputError
from schurcast.files.output import to_csv
from schurcast.spectral.core.survey import OK, Settings, new_batcher, warn_of_doubts
from schurcast.spectral.periods import Periods
from schurcast.spectral.search import Search
from schurcast.surveys.gathering import Batcher

_Result = TypeVar("_Result", Search, Periods)


@dataclass
class RunOptions:
    join: Annotated[bool, Option("--join", help="Take the files of each folder as one series.")] = (
        False
    )
    resume: Annotated[
        bool, Option("--resume", help="Continue the run that was writing --output.")
    ] = False
    scheduler: Scheduler = None
    unit: Unit = None


def run_survey(
    stream: Callable[..., Iterator[Sequence[_Result]]],
    settings: Settings,
    recorded: dict[str, object],
    options: RunOptions,
    target: Output,
    source: Input,
    compute: Compute,
) -> tuple[pd.DataFrame, _Result] | None:
    """Returns each series' best row and the last result, if a plot needs them."""
    target.check(source)
    source.options(unit=options.unit)
    journal = None
    if target.output is not None and (target.output.is_file() or not target.output.exists()):
        reading = {name: value for name, value in vars(source).items() if name != "files"}
        journal = Journal(
            target.output,
            recorded | reading | {"unit": options.unit, "join": options.join or None},
            options.resume,
        )
    elif options.resume or target.output is not None:
        raise InputError(
            "--resume and --output need a regular file to write to; for a pipe, drop both."
        )
    start = journal.position if journal else Position()
    survey_of = partial(
        Survey,
        source,
        options.unit,
        options.join,
        start,
        [journal.output, journal.rows_path] if journal else [],
    )
    if start.series:
        say(f"{start.series:,} series were done before.")
    if journal and journal.is_complete:
        if next(iter(survey_of(Batcher(1.0), False)), None) is not None:
            raise InputError(
                f"{journal.output} is complete, and there are new files. Drop --resume to search "
                "them all."
            )
        return None

    sink, last = _Sink(journal, keeps_best=target.plot is not None), None
    are_files = (
        len(source.files) > 1
        and not options.join
        and all(Path(file).is_file() for file in source.files)
    )
    with (
        cluster(options.scheduler) as client,
        progress("Searching series", len(source.files) * are_files) as advance,
    ):
        advance(start.series)
        runner, doubts = Runner(client, compute.backend, compute.threads), Counter[str]()
        survey = survey_of(new_batcher(settings, runner), runner.is_remote)
        try:
            for parts in stream(survey, survey.batcher, settings, runner, doubts, advance):
                frames = [
                    with_periods(part.to_frame(), part._unit or options.unit) for part in parts
                ]
                last, sink.unit = parts[-1], sink.unit or parts[0]._unit
                sink.add(pd.concat(frames), survey.after(sum(map(len, parts))))
        except KeyboardInterrupt:
            say("Stopped." + " Run the same command with --resume to continue." * bool(journal))
            raise
        finally:
            if journal and sink.failed < sink.count:
                journal.save()
    best = sink.close()
    warn_of_doubts(doubts, sink.count)
    return None if best is None or last is None else (best, last)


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
                f"Wrote the results for {self.journal.position.series:,} series to "
                f"{self.journal.output}."
            )
        elif sys.stdout.isatty():
            rows = pd.concat(self.kept)
            low, high = ("fmin", "fmax") if "fmin" in rows else ("pmin", "pmax")
            show(rows.drop(columns=[low, high, *["status"] * (self.failed == 0)]))
            ends = f"{rows[low].min():.6g} to {rows[high].max():.6g}"
            say(
                f"Searched from {ends} {frequency_unit(self.unit)}."
                if low == "fmin"
                else f"Searched periods from {ends} {self.unit or 'units of time'}."
            )
        if self.failed:
            say(
                f"warning: {self.failed:,} of {self.count:,} series could not be searched; see "
                f"their status. The first: {self.first_failure}"
            )
        return pd.concat(self.kept).query("rank == 1") if self.keeps_best else None
