"""What the commands on many series share: their options, and where their rows go."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Generic, NamedTuple, TypeAlias

import pandas as pd
from typer import Option

from schurcast.backend.executors import Runner
from schurcast.cli.options import Compute, Input, Output, Scheduler, Unit, cluster
from schurcast.cli.terminal import progress, say, say_notes, show, with_periods
from schurcast.errors import InputError
from schurcast.files.netcdf import write_netcdf
from schurcast.files.output import atomic, table_format, to_csv_in_bulk, write_tables
from schurcast.notes import COMMAND
from schurcast.surveys.driver import Account, Stack, merged, run
from schurcast.surveys.files import FileSurvey
from schurcast.surveys.jobs import OK, Job, Result, SurveyResult
from schurcast.surveys.journal import Journal

_SERIES_KEPT = 1000  # of which a terminal or a figure shows some
Rows: TypeAlias = Callable[[], Iterable[pd.DataFrame]]  # each call is one pass over a run's rows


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


class Finished(NamedTuple, Generic[Result]):
    first: Result  # of this run's first series, a thousand or so
    best: pd.DataFrame  # each series' first row, if there is to be a plot


def run_survey(
    job: Job[Result],
    recorded: dict[str, object],
    options: RunOptions,
    target: Output,
    source: Input,
    compute: Compute,
    show_rows: Callable[[pd.DataFrame, Result], None] = lambda rows, _: show(rows),
    complete: Callable[[Rows], Iterable[pd.DataFrame]] | None = None,
) -> Finished[Result] | None:
    """None if nothing is left to do: the output was complete, or the plot is a map and drawn.

    Args:
        recorded: The job's settings, which a resumed run must repeat.
        show_rows: Prints the first series on a terminal.
        complete: Fills in what depends on all series, so that no row is final before the end.
    """
    target.check(source)
    reading = replace(source.options(unit=options.unit), is_strict=False)
    journal = _journal(recorded, options, target, source)
    bookmark = journal.bookmark if journal else None
    outputs = [journal.output, journal.rows_path] if journal else []
    survey = FileSurvey(source.files, reading, options.join, bookmark, outputs)
    done_before = bookmark.position.series if bookmark else 0
    if done_before:
        say(f"{done_before:,} series were done before.")
    if journal and journal.is_complete:
        if next(iter(survey), None) is not None:
            raise InputError(
                f"{journal.output} is complete, and there are new files. Drop --resume to do them "
                "all."
            )
        return None

    def rows_of(result: Result) -> pd.DataFrame:
        frame = result.to_frame()
        return with_periods(frame, result._unit or options.unit) if "period" in frame else frame

    account = Account(survey, job.verb, COMMAND)
    first = Stack(job)
    best = []
    held: list[pd.DataFrame] = []
    is_piped = journal is None and not sys.stdout.isatty()
    with (
        cluster(options.scheduler) as client,
        progress("Series", lambda: done_before + survey.expected) as advance,
    ):
        advance(done_before)
        try:
            runner = Runner(client, compute.backend, compute.threads)
            for outcome in merged(job, run(job, survey, runner, advance)):
                say_notes(account.add(outcome))
                if first.series < _SERIES_KEPT:
                    first.append(outcome)
                rows = rows_of(job.result(outcome))
                if journal is not None:
                    assert outcome.file is not None
                    journal.append(rows, outcome.file)
                    continue
                if complete is not None:
                    held.append(rows)
                    continue
                best += [_best(rows)] if target.plot else []
                if is_piped:
                    sys.stdout.buffer.write(
                        to_csv_in_bulk(rows, header=account.series == len(outcome))
                    )
                    sys.stdout.buffer.flush()
        except KeyboardInterrupt:
            say("Stopped." + " Run the same command with --resume to continue." * bool(journal))
            raise
        finally:
            if journal and account.failed < account.series:
                journal.save()

    say_notes(account.close()[1])
    if account.failed == account.series and not done_before:
        if journal:
            journal.discard()
        raise InputError(f"No series could be {job.verb}. {account.first_failure[1]}")
    result = job.result(first.whole())
    if journal is not None:
        final: Rows = journal.rows if complete is None else partial(complete, journal.rows)
        best = list(map(_best, final())) if target.plot else []
        is_rewritten = complete is not None or table_format(journal.output) == ".nc"
        journal.finish(partial(_write, final, result) if is_rewritten else None)
        say(f"Wrote the results for {done_before + account.series:,} series to {journal.output}.")
    elif is_piped:
        for number, rows in enumerate(complete(lambda: held) if complete else ()):
            best += [_best(rows)] if target.plot else []
            sys.stdout.buffer.write(to_csv_in_bulk(rows, header=number == 0))
            sys.stdout.buffer.flush()
    else:
        rows = rows_of(result) if complete is None else _joined(complete(lambda: held))
        best = best if complete is None else [_best(rows)]
        show_rows(rows.drop(columns=["status"] * bool((rows["status"] == OK).all())), result)
        if account.series > len(result) and complete is None:
            say(f"Those are of the first {len(result):,} of {account.series:,} series.")
    if account.failed:
        say(
            f"warning: {account.failed:,} of {account.series:,} series could not be {job.verb}; "
            f"see their status. The first: {account.first_failure[1]}"
        )
    if target.plot is not None and survey.cube is not None and survey.cube.is_map:
        title = target.title or source.title
        result._draw(_joined(best).sort_values("unique_id"), target.plot, title)
        say(f"Drew {target.plot}.")
        return None
    return Finished(result, _joined(best))


def _write(rows: Rows, result: SurveyResult, path: Path) -> None:
    """NetCDF keeps a cube's dimensions, and so holds the whole result in memory."""
    if table_format(path) != ".nc":
        write_tables(rows(), path)
        return
    table = _joined(some.drop(columns="natural_period") for some in rows())
    with atomic(path) as stream:
        write_netcdf(result._dataset(table), stream)


def _journal(
    recorded: dict[str, object], options: RunOptions, target: Output, source: Input
) -> Journal | None:
    output = target.output
    if output is not None and (output.is_file() or not output.exists()):
        reading = {name: value for name, value in vars(source).items() if name != "files"}
        settings = recorded | reading | {"unit": options.unit, "join": options.join or None}
        return Journal(output, settings, options.resume)
    if options.resume or output is not None:
        raise InputError(
            "--resume and --output need a regular file to write to; for a pipe, drop both."
        )
    return None


def _best(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["rank" if "rank" in rows else "term"] == 1]


def _joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(list(frames) or [pd.DataFrame()])
