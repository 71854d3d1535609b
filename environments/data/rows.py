"""Reads a data set's rows, from a file as someone saved it or from the hub.

Each row knows where it came from, so that whoever finds fault with it can say where.
"""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NoReturn

from environments.data import python_objects
from environments.data.text_files import MIB, InputError, read_text

MAX_FILE_MIB = 512
MAX_TABLE_MIB = 2048
MAX_ROWS = 1_000_000

_JSON = (".jsonl", ".ndjson", ".json")
_CSV = (".csv", ".tsv")
SUFFIXES = (*_JSON, *_CSV, ".parquet")
_SPACE = re.compile(r"[\s\ufeff]*")
_SAMPLE_CHARS = MIB // 16
_WRAPPERS = ("data", "rows", "tasks")


@dataclass(frozen=True)
class Row:
    where: str
    """The row's place for error messages, such as `tasks.csv, line 3`."""
    values: dict[str, Any]
    """The cells, keyed by `column_name`."""
    headers: dict[str, str] = field(default_factory=dict, compare=False)
    """The file's own spelling, for the columns where that differs."""

    def by_header(self) -> dict[str, Any]:
        return {self.headers.get(column, column): value for column, value in self.values.items()}

    def get(self, *columns: str) -> Any:
        """Returns the first of these columns that is not blank, or None."""
        found = (self.values.get(column_name(column)) for column in columns)
        return next((value for value in found if not _blank(value)), None)

    def text(self, *columns: str) -> str | None:
        value = self.get(*columns)
        if isinstance(value, bool) or not isinstance(value, str | int | float | None):
            self.refuse(f"{columns[0]} must be text, not {value!r:.60}")
        if isinstance(value, str) and re.search("[\0\ud800-\udfff]", value):
            self.refuse(f"{columns[0]} holds a NUL or half of a surrogate pair")
        return None if value is None else str(value)

    def word(self, *columns: str) -> str | None:
        """Returns a column's text without surrounding space, as suits a name."""
        text = self.text(*columns)
        return text and text.strip()

    def required(self, *columns: str) -> str:
        if text := self.text(*columns):
            return text
        if any(column_name(column) in self.values for column in columns):
            self.refuse(f"{columns[0]} is empty")
        self.refuse(
            f"there is no column {' or '.join(columns)}, only {', '.join(self.values):.300}"
        )

    def positive(self, column: str) -> float | None:
        value = self.get(column)
        if value is None:
            return None
        try:
            number = float(str(value))
        except ValueError:
            number = math.nan
        if not 0 < number < math.inf:
            self.refuse(f"{column} must be a number above 0, such as 90 or 2.5, not {value!r:.60}")
        return number

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self.where}: {problem}")


@lru_cache(1024)
def column_name(header: str) -> str:
    """`Task Name`, `task-name` and `taskName` are all `task_name`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header.strip())
    return re.sub(r"[\s_-]+", "_", words).lower()


def read_rows(name: str, split: str = "train", subset: str | None = None) -> list[Row]:
    """`name` is a JSONL, JSON, CSV, TSV or Parquet file, or what `datasets` can load."""
    path = Path(name).expanduser()
    suffix = "" if path.is_dir() else path.suffix.lower()
    if name.startswith(python_objects.ROWS):
        found = _python_rows(name, split)
    elif suffix in _JSON:
        found = _json_rows(path)
    elif suffix in _CSV:
        found = _csv_rows(path)
    elif suffix == ".parquet":
        found = _parquet_rows(path)
    elif path.is_file():
        raise InputError(f"{name} must end in one of {', '.join(_JSON + _CSV)}, .parquet")
    elif path.is_dir() or re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name):
        found = _hub_rows(str(path), split, subset)
    else:
        raise InputError(f"there is no file or folder {name}")
    filled = (row for row in found if not all(map(_blank, row.values.values())))
    rows = list(islice(filled, MAX_ROWS + 1))
    _check_size(name, len(rows))
    if not rows:
        raise InputError(f"{name} has no rows")
    return rows


def _blank(value: Any) -> bool:
    if isinstance(value, float):
        return math.isnan(value)  # How pandas writes an empty cell.
    return value is None or (isinstance(value, str) and not value.strip())


def _row(where: str, cells: Iterable[tuple[str, Any]]) -> Row:
    row = Row(where, {})
    for header, value in cells:
        if (column := column_name(header)) in row.values:
            row.refuse(f"two columns are named {column}")
        row.values[column] = value
        if header != column:
            row.headers[column] = header
    return row


def _check_size(name: object, rows: int, size: int = 0) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has more than {MAX_ROWS:,} rows")
    if size > MAX_TABLE_MIB * MIB:
        raise InputError(f"{name} is larger than {MAX_TABLE_MIB} MiB when unpacked")


def _json_rows(path: Path) -> Iterator[Row]:
    text = read_text(path, "data set", MAX_FILE_MIB)
    for line, value in _json_values(path, text):
        where = f"{path}, line {line}"
        if not isinstance(value, dict):
            raise InputError(f"{where}: a row must be a JSON object, not {value!r:.60}")
        wrapped = (v for key, v in value.items() if key.lower() in _WRAPPERS and _are_objects(v))
        if path.suffix.lower() == ".json" and len(value) == 1 and (rows := next(wrapped, None)):
            yield from (_row(f"{path}, row {n}", row.items()) for n, row in enumerate(rows, 1))
        else:
            yield _row(where, value.items())


def _are_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(member, dict) for member in value)


def _json_values(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    """The members of one array, or else one value after another, with their first lines."""

    def past_space(position: int) -> int:
        return _SPACE.match(text, position).end()  # type: ignore[union-attr]

    decoder, at, line, counted = json.JSONDecoder(), past_space(0), 1, 0
    in_array = text.startswith("[", at)
    at = past_space(at + in_array)
    while True:
        line, counted = line + text.count("\n", counted, at), at
        if in_array and text.startswith("]", at):
            in_array, at = False, past_space(at + 1)
            continue
        if at == len(text) and not in_array:
            return
        try:
            value, end = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            place = f"line {error.lineno}, column {error.colno}"
            reason = f"{error.msg.removesuffix(' at')} at {place}"
            raise InputError(f"{path}, line {line}: the row is not valid JSON: {reason}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}, line {line}: the row cannot be read: {error}") from None
        yield line, value
        at = past_space(end)
        at = past_space(at + text.startswith(",", at))


def _csv_rows(path: Path) -> Iterator[Row]:
    header: list[str] = []
    for line, cells in _csv_records(path, read_text(path, "data set", MAX_FILE_MIB)):
        where = f"{path}, line {line}"
        if not header:
            header = cells
            _row(where, ((name, None) for name in header if name.strip()))
            continue
        if any(cell.strip() for cell in cells[len(header) :]):
            raise InputError(
                f"{where}: the row has {len(cells)} cells, but the header "
                f"({', '.join(header):.200}) has {len(header)}. The header must come first, "
                "and a cell that holds the separator needs double quotes around it"
            )
        yield _row(where, (c for c in zip_longest(header, cells, fillvalue="") if c[0].strip()))


def _csv_records(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    """Yields the records that are not blank, with the line where each starts."""
    if stated := re.match(r"sep=(.)\n", text):  # Excel's way to name the separator.
        separator, text = stated[1], text[stated.end() - 1 :]
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    reader = _csv_reader(text, separator if stated else _separator(path, text[:_SAMPLE_CHARS]))
    line = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: the row's quotes do not pair up ({error}). "
            "Within a quoted cell, write each double quote twice"
        ) from None


def _csv_reader(text: str, separator: str) -> Any:
    spaced = f"{separator} " in _unquoted_header(text)
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=spaced, strict=True)


def _unquoted_header(text: str) -> str:
    lines = (line for line in text[:_SAMPLE_CHARS].split("\n") if re.search(r"\w", line))
    return re.sub(r'"[^"]*"', '""', next(lines, ""))


def _separator(path: Path, sample: str) -> str:
    """The header's most frequent one, among those that give the first rows as many cells."""
    header = _unquoted_header(sample)
    found = [separator for separator in ",;\t|" if separator in header]
    if path.suffix.lower() == ".tsv" and ("\t" in found or not found):
        return "\t"
    even = [separator for separator in found if _is_even(sample, separator)]
    best = max(even or found or ",", key=header.count)
    if len(tied := [each for each in even if header.count(each) == header.count(best)]) > 1:
        raise InputError(
            f"{path}: the separator could be {' or '.join(map(repr, tied))}. "
            f"Name it in a first line, such as sep={tied[-1]}"
        )
    return best


def _is_even(sample: str, separator: str) -> bool:
    is_cut, widths = len(sample) == _SAMPLE_CHARS, []
    try:
        for cells in _csv_reader(sample, separator):
            if any(cell.strip() for cell in cells):
                widths.append(len(cells))
    except csv.Error:
        if not is_cut:
            return False
    return len(set(widths[:-1] if is_cut else widths)) == 1


def _parquet_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            _check_size(path, file.metadata.num_rows, sum(g.total_byte_size for g in groups))
            table = file.read()
    except (OSError, UnicodeError, pyarrow.ArrowException) as error:
        raise InputError(f"cannot read {path} as Parquet: {error}") from error
    return _table_rows(str(path), table)


def _python_rows(name: str, split: str) -> Iterator[Row]:
    """A list of rows, or such lists by split."""
    if (rows := python_objects.find(name)) is None:
        raise InputError(python_objects.missing(name))
    if isinstance(rows, Mapping):
        if split not in rows:
            raise InputError(f"the data set has no split {split!r}, only {', '.join(rows)}")
        rows = rows[split]
    for number, values in enumerate(rows, 1):
        where = f"{name}, row {number}"
        if not isinstance(values, Mapping):
            raise InputError(f"{where}: a row must be a dict, not {values!r:.60}")
        yield _row(where, ((str(header), value) for header, value in values.items()))


def _hub_rows(name: str, split: str, subset: str | None) -> Iterator[Row]:
    import datasets

    try:
        table = datasets.load_dataset(name, subset, split=split).with_format("arrow")[:]
    except Exception as error:  # It raises a different type for each way to fail.
        raise InputError(
            f"{name} is not a file here, and `datasets` could not load its split {split!r}: {error}"
        ) from error
    return _table_rows(name, table)


def _table_rows(name: str, table: Any) -> Iterator[Row]:
    _check_size(name, table.num_rows, table.nbytes)
    try:
        rows = table.to_pylist(maps_as_pydicts="lossy")
    except (ValueError, OverflowError) as error:  # Text that is not UTF-8, or a date past 9999.
        raise InputError(f"{name} holds a value that cannot be read: {error}") from None
    for number, values in enumerate(rows, 1):
        yield _row(f"{name}, row {number}", values.items())
