"""A JSON Lines file that gains one result at a time, and survives a kill in the middle of one."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from environments.text_files import InputError


class ResultLog:
    def __init__(self, path: Path) -> None:
        self.path = path

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Leaves out a last line that was never finished."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            for number, line in enumerate(file, 1):
                if line.endswith(b"\n") and line.strip():
                    try:
                        yield json.loads(line)
                    except ValueError as error:
                        raise InputError(f"{self.path}, line {number}: {error}") from None

    def read(self) -> list[dict[str, Any]]:
        return list(self)

    def mend(self) -> None:
        """Removes an unfinished last line. A resumed job does this before it appends."""
        self.replace(self)

    def replace(self, results: Iterable[Mapping[str, Any]]) -> None:
        """Whole or not at all."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self.path.with_name(f".{self.path.name}.unfinished")
        _write(unfinished, "w", results)
        unfinished.replace(self.path)

    def append(self, result: Mapping[str, Any]) -> None:
        _write(self.path, "a", [result])


def _write(path: Path, mode: str, results: Iterable[Mapping[str, Any]]) -> None:
    with path.open(mode) as file:
        file.writelines(json.dumps(result, default=str) + "\n" for result in results)
        file.flush()
        os.fsync(file.fileno())
