"""Groups of options that several commands share."""

import ast
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option
from typer.models import OptionInfo

from schurcast.cli.terminal import say, say_notes
from schurcast.data.reading import Reading
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.files.output import check_writable, in_use, table_format
from schurcast.forecasting.forecast import METHODS, method_maker
from schurcast.forecasting.methods.base import Method
from schurcast.plotting.figures import check_plot_path
from schurcast.reading.options import Options
from schurcast.reading.reader import read_files
from schurcast.types import Executor

HELD: ContextVar[ExitStack] = ContextVar("held")  # what a command holds until it ends


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spreads each dataclass among a command's parameters into its fields, for Typer."""
    declared = inspect.signature(command).parameters.values()
    groups = {p.name: p.annotation for p in declared if dataclasses.is_dataclass(p.annotation)}
    spread = [
        q
        for p in declared
        for q in (inspect.signature(p.annotation).parameters.values() if p.name in groups else [p])
    ]

    @wraps(command)
    def gathered(**values: object) -> None:
        for name, group in groups.items():
            values[name] = group(
                **{field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            )  # type: ignore[operator]
        command(**values)

    gathered.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in spread])  # type: ignore[attr-defined]
    gathered.__annotations__ = {p.name: p.annotation for p in spread}
    return gathered


def text(metavar: str, help: str, *names: str) -> OptionInfo:
    return Option(*names, metavar=metavar, help=help, show_default=False)


def split_commas(values: list[str] | None) -> list[str]:
    return [part.strip() for value in values or () for part in value.split(",") if part.strip()]


def numbers(values: list[str] | None, option: str) -> list[float] | None:
    try:
        return [float(part) for part in split_commas(values)] or None
    except ValueError:
        raise InputError(
            f"{option} is {','.join(values or ())!r}; give numbers, parted by commas."
        ) from None


@dataclass
class Input:
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Files, folders or archives; - is standard input."),
    ]
    time: Annotated[
        list[str] | None,
        text(
            "COLUMN",
            "The times: a name, a number from 1, or none. Repeat it for a date and a time of day.",
            "--time",
        ),
    ] = None
    value: Annotated[str | None, text("COLUMN", "The values.")] = None
    error: Annotated[str | None, text("COLUMN", "Their standard errors, or none.")] = None
    id: Annotated[
        str | None, text("COLUMN", "The names of the series in a long file, or none.")
    ] = None
    band: Annotated[
        str | None, text("COLUMN", "The instruments or filters, which get an offset each, or none.")
    ] = None
    missing: Annotated[
        list[str] | None, text("TEXT", "Marks a missing value; none keeps codes such as -99.99.")
    ] = None
    dayfirst: Annotated[
        bool | None, Option("--dayfirst/--monthfirst", help="What 01/02/2024 starts with.")
    ] = None
    date_format: Annotated[str | None, text("FORMAT", "A strptime format, such as %d.%m.%Y.")] = (
        None
    )
    first_year: Annotated[
        int | None, text("YEAR", "The earliest year that two digits can mean.")
    ] = None
    timezone: Annotated[str | None, text("ZONE", "That of local times, such as Europe/Paris.")] = (
        None
    )
    decimal: Annotated[str | None, text("MARK", "The decimal mark: . or ,")] = None
    delimiter: Annotated[
        str | None, text("CHAR", "What parts the columns: a character, tab or space.")
    ] = None
    encoding: Annotated[str | None, text("NAME", "The text's encoding, such as cp1251.")] = None
    skip_rows: Annotated[int, text("N", "Lines to pass over at the top.")] = 0
    sheet: Annotated[str | None, text("NAME", "The sheet of an xlsx file.")] = None
    layout: Annotated[
        str | None,
        text("KIND", "long, a series in each of the rows or columns, or one wrapped over lines."),
    ] = None
    keep_flagged: Annotated[
        bool, Option("--keep-flagged", help="Keep a light curve's rows of doubtful quality.")
    ] = False

    rate: Annotated[float | None, text("HZ", "Samples per second, for a file without times.")] = (
        None
    )

    def options(self, given: list[str] | None = None, unit: str | None = None) -> Options:
        values = {name: value for name, value in vars(self).items() if name != "files"}
        if self.time and all(map(str.isdigit, parts := split_commas(self.time))):
            values["time"] = parts
        return Options(**values, given=given, unit=unit)

    def read(self, given: list[str] | None = None, unit: str | None = None) -> Reading:
        reading = read_files(self.files, self.options(given, unit))
        say_notes(reading.notes)
        return reading

    @property
    def title(self) -> str:
        more = len(self.files) - 1
        return Path(self.files[0]).name + (f" and {more} more" if more else "")


@dataclass
class Output:
    output: Annotated[
        Path | None,
        text("FILE", "Write the table as .csv, .tsv, .json, .parquet or .nc.", "--output", "-o"),
    ] = None
    plot: Annotated[Path | None, text("FILE", "Draw a figure, as .png, .svg or .pdf.")] = None
    title: Annotated[str | None, text("TEXT", "The figure's title.")] = None

    def check(self, source: Input, *others: Path | None) -> None:
        if self.output is not None:
            table_format(self.output)
        if self.plot is not None:
            check_plot_path(self.plot)
        taken = [Path(file) for file in source.files]
        for path in (
            check_writable(path) for path in (self.output, self.plot, *others) if path is not None
        ):
            if any(_is_same_or_data_within(path, other) for other in taken):
                raise InputError(
                    f"{path} is an input or another output, and would be overwritten. Choose "
                    "another path."
                )
            taken.append(path)
            HELD.get().enter_context(in_use(path))


def _is_same_or_data_within(output: Path, other: Path) -> bool:
    """Within an input folder, only a figure or a table that a command wrote may be replaced."""
    if output.resolve() == other.resolve() or (
        output.exists() and other.exists() and output.samefile(other)
    ):
        return True
    if not (output.is_file() and other.is_dir() and other.resolve() in output.resolve().parents):
        return False
    is_figure = output.suffix.lower() in (".png", ".svg", ".pdf")
    return not (is_figure or output.with_name(f".{output.name}.resume").exists())


@dataclass
class Frequencies:
    fmin: Annotated[
        float | None,
        text("F", "The lowest frequency, in cycles per unit of time (per day for dates)."),
    ] = None
    fmax: Annotated[
        float | None, text("F", "The highest; by default what the sampling resolves.")
    ] = None
    df: Annotated[float | None, text("F", "The grid's spacing; by default five to a peak.")] = None
    pmin: Annotated[float | None, text("P", "The shortest period, in place of --fmax.")] = None
    pmax: Annotated[float | None, text("P", "The longest period, in place of --fmin.")] = None


Unit = Annotated[
    str | None,
    text(
        "UNIT", f"That of numeric times, or the one to count dates in: {', '.join(DAYS_PER_UNIT)}."
    ),
]
Noise = Annotated[
    str,
    Option(
        metavar="KIND",
        help="stated; fitted: a jitter for each band, and outliers down-weighted; or correlated: a "
        "fitted covariance too.",
    ),
]
Terms = Annotated[int, Option(metavar="N", help="Harmonics fitted together at each frequency.")]
Scheduler = Annotated[str | None, text("ADDRESS", "Run on the workers of this Dask scheduler.")]


@dataclass
class Compute:
    backend: Annotated[str, Option(metavar="NAME", help="cpu, cuda, or auto to choose.")] = "auto"
    threads: Annotated[int | None, text("N", "CPU threads; by default all.")] = None


@contextmanager
def cluster(scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is None:
        yield None
        return
    distributed = optional("distributed", "--scheduler", "dask")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"The Dask scheduler at {scheduler} does not answer ({error}). Check its address."
        ) from None
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {scheduler}.")
        yield client


@dataclass
class Forecasting:
    horizon: Annotated[int, text("H", "The steps to forecast.", "--horizon", "-h")]
    method: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")] = "auto"
    setting: Annotated[
        list[str] | None, text("NAME=VALUE", "An argument of the method, such as tol=0.05.")
    ] = None
    season_length: Annotated[
        list[str] | None,
        text(
            "STEPS",
            "Seasons, such as 24,168, or 1 for none; by default they are found.",
            "--season-length",
            "--season",
        ),
    ] = None
    level: Annotated[list[str] | None, text("PERCENT", "Prediction intervals, such as 80,95.")] = (
        None
    )
    given: Annotated[
        list[str] | None, text("COLUMN", "An outside regressor, such as the temperature.")
    ] = None

    holidays: Annotated[
        list[str] | None,
        text("CODE", "A country's code, such as US or AU-VIC, or dates, such as 2025-12-25."),
    ] = None
    bounds: Annotated[
        str | None, text("LOW,HIGH", "What the values cannot leave, such as 0,100, or 0,none.")
    ] = None

    def made_method(self) -> Method:
        make = method_maker(self.method)
        known, settings = inspect.signature(make).parameters, {}
        for name, _, value in (setting.partition("=") for setting in self.setting or ()):
            try:
                settings[name] = ast.literal_eval(value)
            except (ValueError, SyntaxError):
                settings[name] = value
        try:
            return make(**settings)
        except TypeError as error:
            raise InputError(
                f"--setting does not fit {self.method} ({error}). It takes: "
                f"{', '.join(known) or 'nothing'}."
            ) from None

    def arguments(self, reading: Reading) -> dict[str, Any]:
        return {
            "method": self.made_method(),
            "season_length": numbers(self.season_length, "--season-length"),
            "level": numbers(self.level, "--level"),
            "given": list(reading.given) or None,
            "holidays": self._holidays(),
            "bounds": self._bounds(),
        }

    def _holidays(self) -> str | list[str] | None:
        listed = split_commas(self.holidays)
        return listed[0] if len(listed) == 1 else listed or None

    def _bounds(self) -> tuple[float | None, ...] | None:
        if self.bounds is None:
            return None
        parts = [part.strip() for part in self.bounds.split(",")]
        limits = (
            numbers([part] * (part.lower() not in ("", "none")), "--bounds") for part in parts
        )
        return tuple(limit[0] if limit else None for limit in limits)
