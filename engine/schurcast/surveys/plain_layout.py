"""Many small text files of one layout: the reader works it out once, and each file is checked
against it.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from schurcast.data.reading import Reading
from schurcast.reading.cells import kind, may_hold_codes
from schurcast.reading.columns.names import recognise
from schurcast.types import Array

_MAX_BYTES = 4 << 20
_LONGEST_LABEL = 32
_COMMENT = "#"


@dataclass(frozen=True)
class PlainLayout:
    """A header line or none, then rows of plain numbers and words, after any comments."""

    header: str | None
    delimiter: str | None
    dtype: np.dtype
    roles: tuple[str, str, str | None, str | None]  # the fields of t, y, dy and the band
    unit: str | None
    name: str

    @classmethod
    def of(cls, content: bytes, reading: Reading) -> "PlainLayout | None":
        """The layout under which a plain parser gets exactly the reading, if there is one."""
        lines = _lines(content)
        if len(lines) < 5 or len(reading.notes) > 1 or reading.ids is not None or reading.given:
            return None
        if not isinstance(reading.t, np.ndarray) or len(lines) - len(reading.y) not in (0, 1):
            return None
        header = lines[0] if len(lines) > len(reading.y) else None
        delimiter = next((mark for mark in ",;\t" if mark in lines[-1]), None)
        kinds = [
            "f8" if kind(cell) == "number" else f"U{_LONGEST_LABEL}"
            for cell in lines[-1].split(delimiter)
        ]
        layout = cls(
            header,
            delimiter,
            np.dtype(",".join(kinds) + ","),
            ("", "", None, None),
            reading.unit,
            reading.name,
        )
        # Flags decide row by row, so the full reader must see every file that has them.
        names = [
            "_".join(re.findall(r"[^\W_]+", name.lower()))
            for name in (header or "").split(delimiter)
        ]
        if (rows := layout._rows(lines)) is None or recognise(tuple(names), None).flags:
            return None
        roles = []
        for wanted in (reading.t, reading.y, reading.dy, reading.offsets):
            names = (
                []
                if wanted is None
                else [
                    name
                    for name in rows.dtype.names or ()
                    if rows[name].tolist() == wanted.tolist()
                ]
            )
            if wanted is not None and len(names) != 1:
                return None
            roles.append(names[0] if names else None)
        return replace(layout, roles=tuple(roles))  # type: ignore[arg-type]

    def read(self, content: bytes) -> Reading | None:
        """None for a file that differs in any way that the full reader could take otherwise."""
        if (rows := self._rows(_lines(content))) is None or len(rows) < 5:
            return None
        t, y, dy, band = (
            None if name is None else np.ascontiguousarray(rows[name]) for name in self.roles
        )
        assert t is not None
        assert y is not None
        numbers = [y] if dy is None else [y, dy]
        if (
            not np.isfinite(t.sum() + y.sum())
            or (dy is not None and not dy.min() > 0)
            or any(map(may_hold_codes, numbers))
        ):
            return None
        # Without bands, repeated or falling times may mean several series or another time column.
        return (
            Reading(t, y, dy, offsets=band, unit=self.unit, name=self.name)
            if band is not None or (t[1:] > t[:-1]).mean() > 0.9
            else None
        )

    def _rows(self, lines: list[str]) -> Array | None:
        if len(lines) < 2 or (self.header is not None and lines[0] != self.header):
            return None
        try:
            return np.loadtxt(
                lines[self.header is not None :],
                self.dtype,
                comments=None,
                delimiter=self.delimiter,
                ndmin=1,
            )
        except ValueError:
            return None


def _lines(content: bytes) -> list[str]:
    if len(content) > _MAX_BYTES or not content.isascii():
        return []
    lines = content.decode().splitlines()
    first = next(
        (k for k, line in enumerate(lines) if line.strip() and not line.startswith(_COMMENT)),
        len(lines),
    )
    return lines[first:] if lines[-1:] != [""] else lines[first:-1]
