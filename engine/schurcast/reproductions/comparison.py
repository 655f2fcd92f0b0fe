"""What an experiment is given, and what it returns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import pandas as pd

from schurcast.plotting.papers import Chart, plot_charts
from schurcast.types import Floats

_Item = TypeVar("_Item")


class Entry(NamedTuple):
    """One number of ours, with the paper's if it gives one."""

    row: str
    column: str
    ours: float
    published: float | None = None
    tolerance: float = 0.0  # the largest difference at which it reproduces
    is_printed: bool = True  # else the paper claims it in words or by a picture

    @property
    def reproduces(self) -> bool | None:
        if self.published is None:
            return None
        return bool(abs(self.ours - self.published) <= self.tolerance)


def within(share: float, row: str, column: str, ours: float, published: float | None) -> Entry:
    """An entry that reproduces if it is within this share of the published number."""
    tolerance = share * abs(published or 0.0)
    return Entry(row=row, column=column, ours=ours, published=published, tolerance=tolerance)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One of a paper's tables, examples or claims."""

    title: str  # with the metric and its unit
    entries: list[Entry]
    criterion: str = ""  # what it takes to reproduce, such as "within 5 per cent"
    reason: str = ""  # why numbers do not reproduce; it is given only if some do not
    remarks: Sequence[str] = ()
    number_format: str = ".4f"

    @property
    def verdict(self) -> str:
        judged = [bool(entry.reproduces) for entry in self.entries if entry.published is not None]
        if not judged:
            return ""
        count = f"{sum(judged)} of {len(judged)} numbers are {self.criterion}."
        return f"Reproduced: {count}" if all(judged) else f"Only {count} {self.reason}"

    def grid(self) -> pd.DataFrame:
        """Each cell is "ours (published)", with a star if that does not reproduce."""
        cells: dict[str, dict[str, str]] = {}
        for entry in self.entries:
            cell = format(entry.ours, self.number_format)
            if entry.published is not None:
                if entry.is_printed:
                    cell += f" ({entry.published:{self.number_format}})"
                cell += " " if entry.reproduces else "*"
            cells.setdefault(entry.row, {})[entry.column] = cell
        return pd.DataFrame(list(cells.values()), index=list(cells)).fillna("")

    def to_frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.entries, columns=list(Entry._fields))
        frame.insert(0, "table", self.title)
        is_printed = frame.pop("is_printed")
        return frame.assign(
            tolerance=frame["tolerance"].where(frame["published"].notna()),
            published=frame["published"].astype(float).where(is_printed),
            reproduces=pd.array([entry.reproduces for entry in self.entries], dtype="boolean"),
        )


@dataclass(kw_only=True)
class Run:
    """The caller's choices, and how far the current experiment has come."""

    is_full: bool = False  # whether the papers' own sizes are used
    signals: int | None = None  # for each band of the null-space paper
    series: dict[str, Floats] = field(default_factory=dict)  # those that are in no package
    figures: Path | None = None  # a folder
    threads: int = 1
    advance: Callable[[float], None] = lambda _: None
    steps: int = 0
    drawn: list[Path] = field(default_factory=list)

    def counted(self, items: Sequence[_Item]) -> Iterator[_Item]:
        """Reports progress over the items."""
        self.steps += len(items)
        self.advance(0)
        for item in items:
            yield item
            self.advance(1)

    def draw(self, name: str, plot: Callable[[Path], object]) -> None:
        if self.figures is not None:
            plot(path := self.figures / f"{name}.png")
            self.drawn.append(path)

    def draw_charts(self, name: str, title: str, charts: Sequence[Chart], columns: int = 1) -> None:
        self.draw(name, lambda path: plot_charts(charts, columns, path, title))


class Paper(NamedTuple):
    citation: str
    experiments: tuple[Callable[[Run], Comparison], ...]
