"""The classes that a saved file may hold, under names that never change."""

from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

CLASSES: dict[str, type] = {}


def saved(name: str) -> Callable[[_Class], _Class]:
    """Registers a dataclass. The name and the fields are part of the file format.

    The class can be renamed or moved freely. A change to its fields needs a migration in
    `files/migrations.py`.
    """

    def register(kind: _Class) -> _Class:
        CLASSES[name] = kind
        return kind

    return register
