"""`make gpu-check`, on a suite in which everything goes wrong once."""

import os
import re
from pathlib import Path

import psutil
import pytest

from deploy.gpu_check import report
from deploy.gpu_check.__main__ import main

SUITE = """
import os, subprocess, time, pytest
pytestmark = pytest.mark.gpu

@pytest.mark.parametrize("case", [1, 2])
def test_passes(case): pass

@pytest.mark.skip(reason="needs 6 GPUs")
def test_skips(): pass

def test_fails():
    print("from https://me:hunter2@example.invalid/simple")
    raise RuntimeError("bad key " + os.environ["SOME_API_KEY"])

def test_crashes(): os._exit(9)

def test_hangs():
    open("child", "w").write(str(subprocess.Popen(["sleep", "60"]).pid))
    time.sleep(60)

@pytest.fixture
def leaky():
    yield
    raise OSError("in teardown")

def test_goes_on(leaky): pass
"""


@pytest.fixture
def suite(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setattr(report, "machine", lambda: {"GPUs that torch sees": "1"})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").mkdir()
    return lambda name, text: (tmp_path / "tests" / name).write_text(text)


def outcomes():
    lines = re.findall(r"^(\w[\w ]+?) +[\d.]+ s  \S*?(\w[\w.\[\]]*)(?:: (.*))?$", text(), re.M)
    return {test: (status, why) for status, test, why in lines}


def text():
    return Path("gpu-report.txt").read_text()


def test_every_way_to_fail_is_reported_and_stops_no_other_test(suite, monkeypatch):
    monkeypatch.setenv("SOME_API_KEY", "sk-0123456789")
    suite("test_paths.py", SUITE)
    suite("test_broken.py", "import no_gpu_library")
    suite("test_unmarked.py", "def test_without_a_gpu(): assert False")
    assert main(["--timeout=1"]) == 1
    assert outcomes() == {
        "test_broken.py": ("failed", "ModuleNotFoundError: No module named 'no_gpu_library'"),
        "test_passes[1]": ("passed", ""),
        "test_passes[2]": ("passed", ""),
        "test_skips": ("skipped", "needs 6 GPUs"),
        "test_fails": ("failed", "RuntimeError: bad key <SOME_API_KEY>"),
        "test_crashes": ("failed", "pytest ended with code 9"),
        "test_hangs": ("failed", "hung for 1 s"),
        "test_goes_on": ("failed", "OSError: in teardown"),
    }
    assert "in test_fails" in text() and "https://<user>@example.invalid" in text()
    assert "0123456789" not in text() and os.environ["PATH"] not in text()
    child = int(Path("child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie"


def test_out_of_time_each_test_still_runs_its_first_case(suite):
    suite("test_paths.py", SUITE.partition("def test_fails")[0])
    assert main(["--minutes=0"]) == 0
    statuses = [status for status, _ in outcomes().values()]
    assert statuses == ["passed", "not run", "skipped"]
    assert text().startswith("The GPU check passed\n1 passed, 0 failed, 1 skipped, 1 not run")


def test_a_file_that_imports_only_once_is_not_tried_for_ever(suite):
    suite("test_gpu.py", "import os\nos.mkdir('once')\ndef test_once(): pass")
    assert main(["--rehearse", "tests/test_gpu.py"]) == 1
    assert outcomes()["test_once"] == ("failed", "pytest could not collect it again")


def test_a_check_in_which_nothing_passes_fails(suite):
    suite("test_paths.py", "import pytest\n@pytest.mark.skip\ndef test_on_a_cpu(): pass")
    assert main(["--rehearse", "tests/test_paths.py"]) == 1
    assert text().startswith("A rehearsal of the GPU check FAILED\n0 passed, 0 failed, 1 skipped")


def test_without_a_gpu_it_fails_and_describes_the_machine(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    assert main([f"--out={tmp_path / 'report'}"]) == 1
    assert "torch sees no GPU" in capsys.readouterr().err
    assert re.search(r"Packages: .*torch \d", (tmp_path / "report").read_text())


@pytest.mark.parametrize("argument", ["--rehearse", "--out=no/such/folder"])
def test_bad_arguments_are_refused_before_any_test(argument, capsys):
    with pytest.raises(SystemExit):
        main([argument])
    assert f"error: {argument.partition('=')[0]}" in capsys.readouterr().err
