"""The series of a survey, named and streamed. Each is checked later, by the worker that gets it."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from schurcast.data.checks import as_floats
from schurcast.data.frames import LongFrame, is_frame
from schurcast.data.reading import Reading
from schurcast.errors import InputError


class Curve(NamedTuple):
    name: Hashable
    content: Any  # (t, y), (t, y, dy), or the InputError that kept it from being read

    @property
    def samples(self) -> int:
        try:
            return len(self.content[1])
        except (TypeError, LookupError):
            return 0

    def arrays(self) -> tuple[Any, ...]:
        if isinstance(self.content, InputError):
            raise self.content
        if not _is_curve(self.content):
            raise InputError(
                f"A curve is (t, y) or (t, y, dy), and this {type(self.content).__name__} is "
                "neither. For a single series, pass [(t, y)]."
            )
        return tuple(self.content)


def _is_curve(content: Any) -> bool:
    is_sequence = isinstance(content, tuple | list) or getattr(content, "ndim", 0) == 2
    return is_sequence and not is_frame(content) and len(content) in (2, 3)


def named_curves(
    curves: Any,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    error_col: str | None = None,
) -> Iterator[Curve]:
    curves = curves.to_frame() if isinstance(curves, Reading) else curves
    if is_frame(curves):
        yield from _frame_curves(LongFrame(curves, id_col), time_col, value_col, error_col)
    elif isinstance(curves, Mapping):
        yield from (Curve(name, _snapshot(content)) for name, content in curves.items())
    elif not isinstance(curves, Iterable) or isinstance(curves, str | bytes):
        raise InputError(
            f"curves is a {type(curves).__name__}; give an iterable of (t, y) or (t, y, dy), or a "
            "long frame. schurcast.read opens files."
        )
    elif isinstance(curves, tuple) and _is_curve(curves) and _holds_numbers(curves[0]):
        yield from named_curves([curves])
    else:
        single = (series for content in curves for series in _split(content))
        yield from (Curve(number, _snapshot(content)) for number, content in enumerate(single))


def _holds_numbers(times: Any) -> bool:
    return times is None or getattr(times, "ndim", 0) == 1


def _snapshot(content: Any) -> Any:
    """A generator may refill its arrays while their task is still waiting."""
    if not isinstance(content, tuple | list) or len(content) > 3:
        return content
    return tuple(part.copy() if type(part) is np.ndarray else part for part in content)


def _split(content: Any) -> Iterator[Any]:
    """One curve for each row of a two-dimensional y."""
    if not _is_curve(content) or getattr(content[1], "ndim", 1) != 2 or content[1].shape[1] == 1:
        yield content
        return
    t, y, *rest = content
    dy: Any = rest[0] if rest else None
    for row in range(len(y)):
        yield t, y[row], dy[row] if getattr(dy, "ndim", 1) == 2 and len(dy) == len(y) else dy


def _frame_curves(
    frame: LongFrame, time_col: str | None, value_col: str | None, error_col: str | None
) -> Iterator[Curve]:
    time = frame.times(frame.find(time_col, ["ds", "t", "time"], "time_col"))
    value_col = frame.find(value_col, ["y"], "value_col")
    error_col = frame.find(error_col, ["dy"], "error_col", required=False)
    columns = [as_floats(frame.numbers(c), c) for c in (value_col, error_col) if c is not None]
    for name, rows in frame.groups():
        yield Curve(name, (time[rows], *(column[rows] for column in columns)))
