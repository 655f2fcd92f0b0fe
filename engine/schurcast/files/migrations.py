"""Steps that bring the content of an older saved file up to the current format version."""

from collections.abc import Callable
from typing import TypeAlias

Node: TypeAlias = "dict[str, Node] | list[Node] | str | float | None"
Fields: TypeAlias = dict[str, Node]


def _to_version_2(name: str, fields: Fields) -> Fields:
    renamed = {"Regressors": {"outside": "covariates"}, "Series": {"problem": "failure"}}
    return {renamed.get(name, {}).get(field, field): node for field, node in fields.items()}


def _to_version_3(name: str, fields: Fields) -> Fields:
    if name == "Series":  # these two were always null
        return {key: node for key, node in fields.items() if key not in ("future", "future_time")}
    if name == "Adjustment":  # it was of one series, and now holds the notes of each of several
        kept = {key: node for key, node in fields.items() if key != "outlier_notes"}
        return kept | {"notes": [fields["notes"]], "episode_notes": [fields["outlier_notes"]]}
    return fields


# Step k takes the fields of each object, with its class's saved name, from version k + 1 to k + 2.
_STEPS: tuple[Callable[[str, Fields], Fields], ...] = (_to_version_2, _to_version_3)
VERSION = len(_STEPS) + 1


def migrated(name: str, fields: Fields, version: int) -> Fields:
    for step in _STEPS[version - 1 :]:
        fields = step(name, fields)
    return fields
