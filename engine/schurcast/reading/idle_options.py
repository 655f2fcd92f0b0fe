"""Which of the reader's options need what of a file, and a warning for each that finds none."""

from collections.abc import Collection

from schurcast.notes import Either, Note, Option
from schurcast.reading.options import Options

FORMAT_OPTIONS = ("delimiter", "skip_rows", "encoding", "decimal", "sheet")
DATE_OPTIONS = ("dayfirst", "date_format", "first_year", "timezone")
_DEFAULTS = Options()


def note_idle_format_options(options: Options, what: str, used: Collection[str]) -> None:
    """`what`: such as "Parquet files". `used`: the options that its reader heeds."""
    note_idle_options(options, what, [name for name in FORMAT_OPTIONS if name not in used])


def note_idle_date_options(options: Options, times: object) -> None:
    if not hasattr(times, "tz"):
        note_idle_options(options, "a table whose times are no dates", DATE_OPTIONS)


def note_idle_options(
    options: Options, what: str, names: Collection[str] = ("time", *FORMAT_OPTIONS, *DATE_OPTIONS)
) -> None:
    """Warns of each of these options that was given."""
    for name in names:
        if (value := getattr(options, name)) != getattr(_DEFAULTS, name):
            is_monthfirst = name == "dayfirst" and not value
            option = Either("dayfirst=", "--monthfirst") if is_monthfirst else Option(name, "")
            options.note(
                Note("{option} has no effect on {what}.", warns=True, option=option, what=what)
            )
