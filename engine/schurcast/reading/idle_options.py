"""Which of the reader's options need what of a file, and a warning for each that finds none."""

from collections.abc import Collection

from schurcast.notes import Either, Note, Option
from schurcast.reading.options import Options

FORMAT_OPTIONS = ("delimiter", "skip_rows", "encoding", "decimal", "sheet")
DATE_OPTIONS = ("dayfirst", "date_format", "first_year", "timezone")
_DEFAULTS = Options()


def note_idle_format_options(options: Options, what: str, used: Collection[str]) -> None:
    """`what`: such as "a Parquet file". `used`: the options that its reader heeds."""
    _note_idle(options, [name for name in FORMAT_OPTIONS if name not in used], what)


def note_idle_date_options(options: Options, times: object) -> None:
    if not hasattr(times, "tz"):
        _note_idle(options, DATE_OPTIONS, "a table whose times are no dates")


def _note_idle(options: Options, names: Collection[str], what: str) -> None:
    for name in names:
        if (value := getattr(options, name)) != getattr(_DEFAULTS, name):
            is_monthfirst = name == "dayfirst" and not value
            option = Either("dayfirst=", "--monthfirst") if is_monthfirst else Option(name, "")
            options.note(
                Note("{option} has no effect on {what}.", warns=True, option=option, what=what)
            )
