"""A long search's rows, written as they come, and the state from which it can be resumed.

Rows go to OUTPUT.partial as CSV. The state, in a hidden file beside it, says how many of its bytes
and of the series are complete; it is replaced whole, after the rows are on the disk.
"""

import json
import os
import time
from pathlib import Path

import pandas as pd

from schurcast.cli.survey import Position
from schurcast.errors import InputError
from schurcast.files.output import atomic, table_format, to_csv, write_table, writing

_VERSION = 2
_ADDED_SETTINGS = {
    "noise": "stated",
    "command": "search",
}  # what version 1 implied; it left any other one unset
_SECONDS_BETWEEN_STATES = 0.2


class Journal:
    def __init__(self, output: Path, settings: dict[str, object], resume: bool) -> None:
        self.output, self.settings = output, json.loads(json.dumps(settings))
        self.rows_path = output.with_name(f"{output.name}.partial")
        self.state_path = output.with_name(f".{output.name}.resume")
        self.position, self.is_complete, self._size, self._saved = Position(), False, 0, 0.0
        self._columns: list[str] = []  # of a run that an earlier release began
        if resume and self.state_path.exists():
            self._restore()
        elif resume and output.exists():
            raise InputError(
                f"{output} exists, but no state to resume from. Drop --resume to overwrite it."
            )
        elif not resume and self.state_path.exists() and self.rows_path.exists():
            raise InputError(
                f"{self.rows_path} holds an unfinished run. Give --resume, or delete it to start "
                "again."
            )

    def _restore(self) -> None:
        try:
            state = json.loads(self.state_path.read_bytes())
            earlier, position, size = (
                state["settings"],
                Position(*state["position"]),
                int(state["bytes"]),
            )
            changed = [
                name
                for name in self.settings
                if earlier.get(name, _ADDED_SETTINGS.get(name)) != self.settings[name]
            ]
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(
                f"{self.state_path} is damaged. Delete it, and drop --resume to start again."
            ) from None
        if "command" in changed:
            raise InputError(
                f"Cannot resume: another command began {self.output}. Give another --output."
            )
        if changed:
            name = changed[0]
            raise InputError(
                f"Cannot resume: --{name.replace('_', '-')} was "
                f"{earlier.get(name, _ADDED_SETTINGS.get(name))}, and is now "
                f"{self.settings[name]}. Give the same settings, or another --output."
            )
        if self.rows_path.exists() and self.rows_path.stat().st_size >= size:
            self.position, self._size = position, size
            with self.rows_path.open(encoding="utf-8") as rows:
                self._columns = rows.readline().strip().split(",") if size else []
        elif state.get("finished") and self.output.exists():
            self.position, self.is_complete = position, True

    def append(self, frame: pd.DataFrame, position: Position) -> None:
        with writing(self.rows_path), self.rows_path.open("ab") as stream:
            stream.truncate(self._size)
            added = stream.write(
                to_csv(frame[self._columns or frame.columns], header=self._size == 0)
            )
        self._size, self.position = self._size + added, position
        if time.monotonic() - self._saved > _SECONDS_BETWEEN_STATES:
            self.save()

    def save(self, finished: bool = False) -> None:
        if self._size == 0:
            return
        with self.rows_path.open("ab") as stream:
            stream.truncate(self._size)
            os.fsync(stream.fileno())
        state = {"version": _VERSION, "settings": self.settings, "position": self.position}
        with atomic(self.state_path) as stream:
            stream.write(json.dumps(state | {"bytes": self._size, "finished": finished}).encode())
        self._saved = time.monotonic()

    def rows(self) -> pd.DataFrame:
        text = dict.fromkeys(("unique_id", "natural_period", "status", "note", "relation"), str)
        frame = pd.read_csv(
            self.rows_path,
            dtype=text,
            keep_default_na=False,
            na_values=[""],
            float_precision="round_trip",
        )
        return frame.assign(
            unique_id=frame["unique_id"].str.replace(r"^'(?=\s*[=+\-@]|[\t\r])", "", regex=True)
        )

    def finish(self) -> None:
        self.save(finished=True)
        is_plain = table_format(self.output) == ".csv" and not self.output.is_symlink()
        with writing(self.output):
            if is_plain:
                self.rows_path.replace(self.output)
            else:
                write_table(self.rows(), self.output)
                self.rows_path.unlink()
