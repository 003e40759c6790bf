"""The study's CSV file: rows are saved one by one, and a run that was killed goes on from them."""

import csv
import fcntl
import json
import os
from pathlib import Path

COLUMNS = ["coefficient", "interpolation", "alpha", "layers", "error"]

type Run = tuple[str, str, float, int]


def read_errors(path: Path) -> dict[Run, float]:
    """The error of each run. A last line without its line end was cut short, and does not count."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        lines = text[: text.rfind("\n") + 1].splitlines() or [text + ",".join(COLUMNS)[len(text) :]]
        header, *rows = [row for row in csv.reader(lines) if row]
        if header != COLUMNS:
            raise ValueError(f"its columns are not {', '.join(COLUMNS)}")
        return {
            (name, operator, float(alpha), int(k)): float(error) for name, operator, alpha, k, error in rows
        }
    except ValueError as error:
        raise ValueError(f"{path} is not a table of the study: {error}. Choose another --output.") from None


class Table:
    """Open for appending, by one process. The settings of its rows lie in a file beside it."""

    def __init__(self, path: Path, settings: dict[str, float]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("ab")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"Another run is writing {path}. Wait for it, or choose another --output."
            ) from None
        self.errors = read_errors(path)
        beside = path.with_suffix(".settings.json")
        if not self.errors:
            beside.write_text(json.dumps(settings) + "\n")
        elif (known := json.loads(beside.read_text()) if beside.exists() else "unknown") != settings:
            raise ValueError(
                f"The rows of {path} were made with other settings ({known}, not {settings}). "
                "Choose another --output."
            )
        if not self._file.truncate(path.read_bytes().rfind(b"\n") + 1):
            self._write(*COLUMNS)

    def add(self, run: Run, error: float) -> None:
        self._write(*run, f"{error:.9e}")

    def close(self) -> None:
        self._file.close()

    def _write(self, *values: object) -> None:
        self._file.write(",".join(map(str, values)).encode() + b"\n")
        self._file.flush()
        os.fsync(self._file.fileno())
