"""Steps that bring the content of an older saved file up to the current format version."""

from collections.abc import Callable
from typing import TypeAlias

Node: TypeAlias = "dict[str, Node] | list[Node] | str | float | None"
Fields: TypeAlias = dict[str, Node]


def _rename_fields(name: str, fields: Fields) -> Fields:
    renamed = {"Regressors": {"outside": "covariates"}, "Series": {"problem": "failure"}}
    return {renamed.get(name, {}).get(field, field): node for field, node in fields.items()}


# Step k takes the fields of each object, with its class's saved name, from version k + 1 to k + 2.
_STEPS: tuple[Callable[[str, Fields], Fields], ...] = (_rename_fields,)
VERSION = len(_STEPS) + 1


def migrated(name: str, fields: Fields, version: int) -> Fields:
    for step in _STEPS[version - 1 :]:
        fields = step(name, fields)
    return fields
