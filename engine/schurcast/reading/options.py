"""What the caller may say about a file, where the file cannot say it itself."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

from schurcast.data.checks import bad_option, one_of, real_number, whole_number
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.types import Column

LAYOUTS = ("long", "rows", "columns", "wrapped")
NONE = "none"


def _several(value: Column | None) -> tuple[Any, ...]:
    return () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)


class ReadOptions(TypedDict, total=False):
    """The arguments of `read` that every job on many series takes too, besides its columns."""

    missing: str | float | Sequence[str | float]
    keep_flagged: bool
    unit: str
    rate: float
    dayfirst: bool
    date_format: str
    first_year: int
    timezone: str
    decimal: Literal[".", ","]
    delimiter: str
    encoding: str
    skip_rows: int
    sheet: Column
    layout: Literal["long", "rows", "columns", "wrapped"]


@dataclass
class Options:
    """The arguments of `read`, and the notes that a reading collects."""

    time: Any = None
    value: Column | None = None
    error: Column | None = None
    id: Column | None = None
    band: Column | None = None
    given: Any = None
    without_values: bool = False  # for a file that holds only regressors
    is_strict: bool = True  # else a bad sample is left in, to fail only its own series
    is_survey: bool = False  # the table is all that a job on many series was given
    missing: Any = None
    dayfirst: bool | None = None
    date_format: str | None = None
    first_year: int | None = None
    timezone: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    sheet: Column | None = None
    layout: str | None = None
    keep_flagged: bool = False
    rate: float | None = None
    unit: str | None = None
    notes: list[Note] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.time, self.given = _several(self.time), _several(self.given)
        self.missing = tuple(map(str, _several(self.missing)))
        whole_number(self.skip_rows, "skip_rows", 0)
        if self.rate is not None:
            real_number(self.rate, "rate", 0, above=True)
            if self.time and self.time != (NONE,):
                raise InputError(Note("{--rate} and {--time} both tell the times; give only one."))
            self.time = ()
        if self.unit is not None:
            one_of(self.unit, "unit", DAYS_PER_UNIT)
        if self.decimal is not None:
            one_of(self.decimal, "decimal", (".", ","))
        if self.layout is not None:
            one_of(self.layout, "layout", LAYOUTS)
        if self.delimiter is not None:
            self.delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
                self.delimiter, self.delimiter
            )
            if len(self.delimiter) != 1 or not self.delimiter.isascii():
                raise bad_option("delimiter", self.delimiter, "give one character, tab or space")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(
                f"The encoding {self.encoding!r} is unknown; try cp1252 or utf-16."
            ) from None

    def note(self, note: Note) -> None:
        if note not in self.notes:
            self.notes.append(note)
