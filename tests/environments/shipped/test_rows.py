import csv
import io
import json

import pyarrow
import pyarrow.parquet
import pytest

from environments.data import rows
from environments.data.rows import read_rows
from environments.data.text_files import InputError

ROWS = [
    {"task_name": "café", "prompt": 'Say "a, b; c".\n\n  Then\u2028stop.', "check": "true"},
    {"task_name": "007", "prompt": "NA", "check": "false"},
]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def as_csv(separator=",", header=tuple(ROWS[0])):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(
        [header, *(row.values() for row in ROWS)]
    )
    return text.getvalue()


def read(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return read_rows(str(path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.jsonl", JSONL),
        ("a.JSONL", "\n \n" + JSONL.replace("}\n", "}\n\n")),
        ("a.json", JSONL),
        ("a.json", json.dumps(ROWS, indent=2)),
        ("a.json", json.dumps({"tasks": ROWS})),
        ("a.csv", as_csv()),
        ("a.csv", "\n;;\n" + as_csv(";") + ";;\n\n"),
        ("a.csv", "sep=;\n" + as_csv(";")),
        ("a.csv", as_csv(header=["Task Name", " PROMPT", "Check ", ""])),
        ("a.tsv", as_csv("\t")),
    ],
)
def test_files_as_people_save_them(tmp_path, name, text, newline, encoding):
    found = read(tmp_path / name, text.replace("\n", newline), encoding)
    assert [row.values for row in found] == ROWS


def test_parquet(tmp_path):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(ROWS), tmp_path / "a.parquet")
    found = read_rows(str(tmp_path / "a.parquet"))
    assert [row.values for row in found] == ROWS
    assert found[1].where.endswith("a.parquet, row 2")


def test_what_datasets_loads(tmp_path, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    folder = tmp_path / "set"
    folder.mkdir()
    (folder / "test.jsonl").write_text(JSONL)
    assert [row.values for row in read_rows(str(folder), "test")] == ROWS
    with pytest.raises(InputError, match="could not load its split 'train'"):
        read_rows(str(folder))
    with pytest.raises(InputError, match=r"someone/tasks is not a file here.*(?i:offline)"):
        read_rows("someone/tasks")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.jsonl", '{"a": 1}\n\n{"a": 2\n{"a": 3}\n', "a.jsonl, line 3: .* not valid JSON"),
        ("a.jsonl", '{"a": 1}\n"text"\n', "a.jsonl, line 2: a row must be a JSON object"),
        ("a.jsonl", '{"a": 1, "A": 2}', "line 1: two columns are named a"),
        ("a.jsonl", '{"a":' * 5000, "line 1: the row cannot be read"),
        ("a.json", '[\n{"a": 1},\n{"a": }\n]', "a.json, line 3: .* not valid JSON"),
        ("a.json", '[\n{"a": 1},\n', "a.json, line 3: .* not valid JSON"),
        ("a.csv", 'a,b\n"1\n1",2\n3,4,5\n', "a.csv, line 4: the row has 3 cells"),
        ("a.csv", 'a,b\n1,2\n"3,4\n5,6\n', "a.csv, line 3: the row's quotes do not pair up"),
        ("a.csv", "a,b\n1,café\n", "a.csv, line 2, is not UTF-8"),
        ("a.csv", "a,b\n,\n", "a.csv has no rows"),
        ("a.jsonl", "\n\n", "a.jsonl has no rows"),
        ("a.json", "[]", "a.json has no rows"),
        ("a.parquet", "a,b", "cannot read .*a.parquet as Parquet"),
        ("a.xlsx", "a,b", "must end in one of"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, text, "latin-1")


@pytest.mark.parametrize("name", ["gone.jsonl", "gone.csv", "gone.parquet", "gone"])
def test_a_missing_file(tmp_path, name):
    with pytest.raises(InputError, match=r"(?i)no (such )?file"):
        read_rows(str(tmp_path / name))


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROWS", 1)
    monkeypatch.setattr(rows, "MAX_FILE_MIB", 1)
    with pytest.raises(InputError, match="more than 1 rows"):
        read(tmp_path / "a.jsonl", JSONL)
    with pytest.raises(InputError, match="larger than 1 MiB"):
        read(tmp_path / "a.csv", "a\n" + "x" * 2**20)
    assert len(read(tmp_path / "a.csv", "a\n" + "x" * 2**19)[0].text("a")) == 2**19
