"""What we tell the user, as data that is worded for whoever asked.

A `Note` is a template and its fields. Options and rows stay symbols until a `Voice` words them, so
one template serves Python and the commands, and the user's own text, which only fields hold, is
never rewritten. An error's message may be a note too: `InputError(Note(...))`.

| In a template      | In Python        | In a command     |
|--------------------|------------------|------------------|
| `{--fmax}`         | `fmax`           | `--fmax`         |
| `{--date-format=}` | `date_format=`   | `--date-format`  |
| `{--noise=fitted}` | `noise="fitted"` | `--noise fitted` |
| `{--keep-flagged=True}` | `keep_flagged=True` | `--keep-flagged` |
| A `Row(17)` field  | `y[17]`          | `data row 18`    |
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from string import Formatter
from types import FrameType

from schurcast.errors import InputError, SchurcastWarning
from schurcast.types import Integers

_PACKAGE = os.path.dirname(__file__) + os.sep


@dataclass(frozen=True)
class Voice:
    """How the function or command that was called names things.

    Attributes:
        is_command: Whether options are flags.
        names: The options that it calls otherwise, such as {"time": "time_col"}.
        counts_samples: Whether a position is within one series of many, and so no table's row.
    """

    is_command: bool = False
    names: Mapping[str, str] = field(default_factory=dict)
    counts_samples: bool = False


PYTHON = Voice()
COMMAND = Voice(is_command=True)


@dataclass(frozen=True)
class Option:
    """An argument by its Python name, with a value to advise, or "" to advise giving one."""

    name: str
    value: object = None

    def worded(self, voice: Voice) -> str:
        name = voice.names.get(self.name, self.name)
        is_word = isinstance(self.value, str)
        shown = f"{self.value:g}" if isinstance(self.value, float) else str(self.value)
        if not voice.is_command:
            if self.value is None:
                return name
            return f'{name}="{shown}"' if is_word and shown else f"{name}={shown}"
        flag = "--" + name.replace("_", "-")
        if self.value is None or self.value is True or not shown:
            return flag
        # After a blank, a negative number would be taken for another flag.
        return f"{flag}={shown}" if shown.startswith("-") else f"{flag} {shown}"


@dataclass(frozen=True)
class Row:
    """A sample's position from 0: in the caller's `array`, or among a table's rows of data."""

    position: int
    array: str = "y"
    is_in_table: bool = False

    def worded(self, voice: Voice) -> str:
        if voice.is_command and voice.counts_samples and not self.is_in_table:
            return f"data row {self.position + 1:,} of the series"
        if self.is_in_table or voice.is_command:
            return f"data row {self.position + 1:,}"
        return f"{self.array}[{self.position}]"


@dataclass(frozen=True)
class Either:
    """Advice that differs between Python and the commands by more than an option's spelling."""

    python: str
    command: str

    def worded(self, voice: Voice) -> str:
        return self.command if voice.is_command else self.python


class Note(str):
    """A message. As a string it is worded for Python, unless it was made for another voice.

    Attributes:
        kind: The template, for `str.format`. Notes of one kind say the same of different data.
        fields: Its values. They may be notes, `Option`s, `Row`s and `Either`s themselves.
        warns: Whether the answer may be wrong because of it, so that it is issued as a warning.
    """

    kind: str
    fields: Mapping[str, object]
    warns: bool

    def __new__(
        cls, kind: str, /, *, warns: bool = False, voice: Voice = PYTHON, **fields: object
    ) -> Note:
        note = super().__new__(cls, _Wording(voice).vformat(kind, (), fields))
        note.kind = kind
        note.fields = fields
        note.warns = warns
        return note

    def __reduce__(self) -> tuple[object, ...]:
        return partial(Note, self.kind, warns=self.warns, **self.fields), ()  # type: ignore[arg-type]

    def worded(self, voice: Voice) -> Note:
        return Note(self.kind, warns=self.warns, voice=voice, **self.fields)

    def with_fields(self, **fields: object) -> Note:
        return Note(self.kind, warns=self.warns, voice=PYTHON, **{**self.fields, **fields})

    def in_table(self, rows: Integers | None) -> Note:
        """With each `Row` as that of a table. `rows`: each sample's, if any were left out."""

        def moved(value: object) -> object:
            if isinstance(value, Note):
                return value.in_table(rows)
            if not isinstance(value, Row) or value.is_in_table:
                return value
            position = value.position if rows is None else int(rows[value.position])
            return Row(position, is_in_table=True)

        return self.with_fields(**{name: moved(value) for name, value in self.fields.items()})


class _Wording(Formatter):
    def __init__(self, voice: Voice) -> None:
        self.voice = voice

    def get_field(
        self, field_name: str, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> tuple[object, str]:
        value = _option(field_name) if field_name.startswith("--") else kwargs[field_name]
        if isinstance(value, Note | Option | Row | Either):
            value = str(value.worded(self.voice))
        return value, field_name


def _option(placeholder: str) -> Option:
    name, equals, text = placeholder.removeprefix("--").partition("=")
    value = True if text == "True" else text if equals else None
    return Option(name.replace("-", "_"), value)


def joined(parts: Iterable[object], separator: str = ", ") -> Note:
    """Several notes, options, rows or texts as one field."""
    fields = {f"part{k}": part for k, part in enumerate(parts)}
    kind = separator.join(f"{{{name}}}" for name in fields)
    return Note(kind, warns=False, voice=PYTHON, **fields)


def about_file(name: str, error: InputError) -> Note:
    return Note("{name}: {cause}", name=name, cause=message_of(error))


def worded(message: object, voice: Voice) -> str:
    """A note, an error or a warning that holds one, or any other text, as the voice says it."""
    if isinstance(message, BaseException):
        message = message_of(message)
    return message.worded(voice) if isinstance(message, Note) else str(message)


def message_of(error: BaseException) -> str:
    """Its note if it has one, which `str(error)` would flatten to text."""
    return error.args[0] if error.args and isinstance(error.args[0], Note) else str(error)


@contextmanager
def spoken_as(voice: Voice) -> Iterator[None]:
    """Words the errors from within for a function that has its own names for some options."""
    try:
        yield
    except InputError as error:
        error.args = (worded(error, voice),)
        raise


@contextmanager
def about_table(rows: Integers | None) -> Iterator[None]:
    """Makes the errors from within name a table's rows, as `Note.in_table` does."""
    try:
        yield
    except InputError as error:
        if isinstance(message := message_of(error), Note):
            error.args = (message.in_table(rows),)
        raise


def warn(message: str | SchurcastWarning) -> None:
    """Issues a warning at the line that called the public function, however deep we are."""
    frame: FrameType | None = sys._getframe()
    level = outermost = 1
    while frame is not None:
        # A public function may be wrapped in a context manager.
        is_wrapper = level == outermost + 1 and frame.f_globals.get("__name__") == "contextlib"
        if frame.f_code.co_filename.startswith(_PACKAGE) or is_wrapper:
            outermost = level
        frame = frame.f_back
        level += 1
    warning = message if isinstance(message, Warning) else SchurcastWarning(message)
    warnings.warn(warning, stacklevel=outermost + 1)


def warn_of(notes: Iterable[str], voice: Voice = PYTHON) -> None:
    """Issues each of the notes that warns."""
    for note in notes:
        if isinstance(note, Note) and note.warns:
            warn(note.worded(voice))
