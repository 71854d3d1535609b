import json

import psutil
import pytest

from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import Command, alternate_runs

STEPPER = ["tests.benchmarks.stepper"]


def test_one_side_runs_at_a_time_and_none_is_left():
    before = psutil.Process().children()
    command = Command("side", STEPPER, {"tokens": 100, "others_awake": 0}, laps=2)
    sides = alternate_runs([command, command], rounds=2)
    assert [len(side.samples) for side in sides] == [4, 4]
    assert set(psutil.Process().children()) <= set(before)


def test_other_work_than_stated_stops_the_benchmark():
    with pytest.raises(SystemExit, match="tokens is 100, not 200"):
        alternate_runs([Command("side", STEPPER, {"tokens": 200})], rounds=1)


def test_a_side_that_dies_shows_its_output():
    with pytest.raises(SystemExit, match=r"(?s)No module named nowhere.*side ended early"):
        alternate_runs([Command("side", ["nowhere"])], rounds=1)


def test_a_higher_ratio_is_better_for_times_and_rates_and_a_miss_fails(tmp_path):
    small, large = Side("a", [1, 2, 9]), Side("b", [8])
    rows = [Row("time", "s", small, large, 4), Row("rate", "a second", small, large, 1, True)]
    with pytest.raises(SystemExit):
        report(Options(out=tmp_path / "out"), *rows)
    lines = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
    found = [[line[key] for key in ("name", "ours", "baseline", "ratio")] for line in lines]
    assert found == [["time", 2, 8, 4], ["rate", 2, 8, 0.25]]
    report(Options(), rows[0])
