"""Rows that the usual tools wrote are read back, and any other file is read or refused."""

import csv
import io
import json
from contextlib import suppress

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from environments.data.jsonl import ResultLog
from environments.data.prompts import read_prompt
from environments.data.rows import Row, read_rows
from environments.data.text_files import InputError
from tests.strategies import json_values, soup, spliced

PIECES = [*",;|\t\"'\\\n {}[]:\ufeff\u2028\x85", '""', "sep=", "a", "1", "null", '"a":', "é🌲"]
CELL = soup(PIECES, 5).filter(lambda text: not {"\r", "\0"} & set(text))
FILLED = CELL.map(lambda text: f"{text}x")
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])


def tables(cells, names=("question", "answer", "level")):
    def with_columns(count):
        columns = {names[0]: FILLED} | dict.fromkeys(names[1:count], cells)
        return st.lists(st.fixed_dictionaries(columns), min_size=1, max_size=3)

    return st.integers(1, len(names)).flatmap(with_columns)


def as_csv(rows, **dialect):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), **dialect)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_parquet(rows):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), file := io.BytesIO())
    return file.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")

    def read(name, content):
        (folder / name).write_bytes(content)
        return [row.by_header() for row in read_rows(str(folder / name))]

    return read


@given(
    tables(CELL) | tables(CELL, ("question", "answer, in full", "a|b; c")),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ENCODINGS,
)
def test_a_csv_is_read_back(read, rows, separator, quoting, encoding):
    name, separator = ("a.tsv", "\t") if separator == "\t" else ("a.csv", separator)
    if len(rows[0]) == 1 and name == "a.csv":
        separator = ","  # Nothing in one column could name another.
    text = as_csv(rows, delimiter=separator, quoting=quoting)
    try:
        assert read(name, text.encode(encoding)) == rows
    except InputError as error:
        assert "the separator could be" in str(error)
        assert all("," in "".join(row.values()) for row in rows) and "answer, in full" in rows[0]
        assert read(name, f"sep={separator}\n{text}".encode(encoding)) == rows


@pytest.mark.parametrize(
    ("name", "text", "row"),
    [
        ("a.csv", "city;area, km2\nOslo;454", {"city": "Oslo", "area, km2": "454"}),
        ("a.csv", 'code,"area, km2"\n  pass,1', {"code": "  pass", "area, km2": "1"}),
        ("a.tsv", "prompt\nYes, or no?", {"prompt": "Yes, or no?"}),
        ("a.tsv", "city,area\nOslo,454", {"city": "Oslo", "area": "454"}),
    ],
)
def test_punctuation_in_a_header_or_a_cell_is_no_separator(read, name, text, row):
    assert read(name, text.encode()) == [row]
    header, line = text.split("\n")
    assert read(name, "\n".join([header, *[line] * 9000]).encode()) == [row] * 9000


def test_a_file_that_two_separators_fit_is_refused(read):
    with pytest.raises(InputError, match=r"could be ',' or ';'.*sep=;"):
        read("a.csv", b"city;area, km2\nOslo;454,1")


@given(tables(json_values(CELL)), st.sampled_from([None, 2]), st.booleans(), ENCODINGS)
def test_json_is_read_back(read, rows, indent, ascii_only, encoding):
    def dumps(value):
        return json.dumps(value, indent=indent, ensure_ascii=ascii_only)

    assert read("a.jsonl", "\n".join(map(dumps, rows)).encode(encoding)) == rows
    assert read("a.json", dumps(rows).encode(encoding)) == rows
    assert read("a.json", dumps({"data": rows}).encode(encoding)) == rows


@given(tables(st.none() | CELL))
def test_parquet_is_read_back(read, rows):
    assert read("a.parquet", as_parquet(rows)) == rows


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda rows: as_csv(rows).encode()),
        ("a.json", lambda rows: json.dumps(rows).encode()),
        ("a.parquet", as_parquet),
    ],
)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused_by_name(read, name, write, data):
    damage = st.binary(max_size=4) | soup(PIECES, 3).map(str.encode)
    whole = tables(CELL).map(write)
    overwritten = st.builds(_overwritten, whole, st.integers(0, 5000), damage)
    try:
        assert read(name, data.draw(spliced(whole, damage) | overwritten))
    except InputError as error:
        assert name in str(error)


@pytest.mark.parametrize("part", [b"question", b"Why"])
def test_parquet_text_that_is_not_utf8_is_refused(read, part):
    content = as_parquet([{"question": "Why?"}]).replace(part, b"\x80" + part[1:])
    with pytest.raises(InputError, match=r"a\.parquet.*utf-8"):
        read("a.parquet", content)


def test_a_date_that_python_cannot_hold_is_refused(read):
    table = pyarrow.table({"day": pyarrow.array([10**8], pyarrow.date32())})
    pyarrow.parquet.write_table(table, file := io.BytesIO())
    with pytest.raises(InputError, match="holds a value that cannot be read"):
        read("a.parquet", file.getvalue())


def _overwritten(content, at, damage):
    at %= len(content)
    return content[:at] + damage + content[at + len(damage) :]


WORDS = st.sampled_from(["user", "assistant", "gpt", "", " ", "\0", "hi"])
ENTRIES = st.fixed_dictionaries(
    {"role": st.just("user") | json_values(WORDS)},
    optional=dict.fromkeys(["content", "value", "tool_calls"], json_values(WORDS, st.just("text"))),
)


@given(st.lists(ENTRIES, max_size=2) | json_values(CELL), st.sampled_from([json.dumps, repr, None]))
def test_any_cell_is_a_prompt_with_text_or_is_refused(value, write):
    with suppress(InputError):
        prompt = read_prompt(Row("here", {"prompt": write(value) if write else value}), "prompt")
        texts = [prompt] if isinstance(prompt, str) else [entry["content"] for entry in prompt]
        assert "".join(texts).strip() and "\0" not in "".join(texts)


@given(st.lists(st.dictionaries(CELL, json_values(CELL), max_size=2), max_size=3), st.data())
def test_a_log_that_was_cut_anywhere_keeps_its_whole_lines(tmp_path_factory, results, data):
    log = ResultLog(tmp_path_factory.getbasetemp() / "cut.jsonl")
    log.replace(results)
    whole = log.path.read_bytes()
    log.path.write_bytes(kept := whole[: data.draw(st.integers(0, len(whole)))])
    finished = results[: kept.count(b"\n")]
    assert (log.read(), log.last()) == (finished, finished[-1] if finished else None)
    log.mend()
    log.append({"next": 1})
    assert log.read() == [*finished, {"next": 1}]
