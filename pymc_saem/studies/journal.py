"""A study's checkpoint: a line of JSON that describes it, and then one for each finished job.

Lines are only ever appended, so a kill can at worst cut the last one short.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from pymc_saem._util.files import FilePath, replacing

FORMAT = "pymc_saem study"
VERSION = 1
Record = dict[str, Any]  # what JSON can hold, and arrays

_LONGEST_HEADER = 10_000_000  # bytes, so that some other large file is not read whole


def plain(record: Record) -> Record:
    """As it will be read back, so that a resumed study sees what an unbroken one does."""
    return _parsed(_line(record))


def _line(record: Record) -> bytes:
    return json.dumps(record, default=lambda x: np.asarray(x).tolist()).encode() + b"\n"


class Journal:
    """With no path, it keeps the records in memory alone. A file is left as it is until `begin`."""

    def __init__(self, path: FilePath | None) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r}.")
        self.path = None if path is None else Path(path).expanduser()
        self.header: Record | None = None
        self.records: dict[str, Record] = {}
        self._whole = 0  # bytes in complete lines
        if self.path is not None and self.path.is_file() and self.path.stat().st_size:
            self._read(self.path)

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"Cannot resume from {self.path}: {reason}. Delete it, or give checkpoint= another path.")

    def _read(self, path: Path) -> None:
        with path.open("rb") as file:
            first = file.readline(_LONGEST_HEADER)
            header = _parsed(first)
            if header.get("format") != FORMAT or not first.endswith(b"\n"):
                raise self.refusal("it is not the checkpoint of a study")
            if header.get("version") != VERSION:
                raise self.refusal(f"its format is version {header.get('version')}, and this release reads {VERSION}")
            self.header = header
            self._whole = len(first)
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    break
                entry = _parsed(line)
                if not isinstance(entry.get("job"), str) or not isinstance(entry.get("result"), dict):
                    raise ValueError(f"Line {number} of {path} is damaged. Delete it, and its fit will be run again.")
                self.records[entry["job"]] = entry["result"]
                self._whole += len(line)

    def begin(self, header: Record) -> None:
        """Start a new file with this header, or drop the torn end of an old one."""
        if self.path is None:
            return
        if self.header is not None:
            if self.path.stat().st_size > self._whole:
                os.truncate(self.path, self._whole)
            return
        with replacing(self.path) as draft:
            draft.write_bytes(_line({"format": FORMAT, "version": VERSION, **header}))

    def add(self, key: str, record: Record) -> None:
        self.records[key] = plain(record)
        if self.path is not None:
            with self.path.open("ab") as file:
                file.write(_line({"job": key, "result": record}))


def _parsed(line: bytes) -> Record:
    try:
        value = json.loads(line)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}
