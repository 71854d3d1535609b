"""Our packages beside a user's files of the same names. tests/jobs has the same on a cluster."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from rollout_packages import PACKAGES, ROOT
from tests.namesakes import Namesakes

SHOW_FOLDERS = f"for name in {PACKAGES}: print(*__import__(name).__path__)"
OUR_FOLDERS = [str(Path(ROOT, name)) for name in PACKAGES]


@pytest.fixture
def mine(tmp_path):
    return Namesakes(tmp_path / "mine")


def python(mine, *arguments, path=(), fails=False):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*path, ROOT]))}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=mine.folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert bool(done.returncode) == fails, done.stderr
    return (done.stderr if fails else done.stdout).splitlines()


@pytest.mark.parametrize("on_python_path", [False, True])
def test_a_script_called_train_gets_our_packages(mine, on_python_path):
    mine.write("train.py", f"{mine.note}import rollout\n{SHOW_FOLDERS}")
    assert python(mine, "train.py", path=[mine.folder] * on_python_path) == OUR_FOLDERS
    assert mine.executed() == ["__main__"]


@pytest.mark.parametrize("marker", ["__init__.py", "notes.txt"])
def test_the_command_reads_our_config_and_a_users_conf_folder(mine, marker):
    mine.write(f"conf/{marker}", mine.note)
    mine.write("conf/config.yaml", "not: ours")
    mine.write("conf/experiment/short.yaml", "train: {steps: 1234}")
    command = ["-m", "rollout", "train", "--cfg", "job", "--config-dir", "conf", "experiment=short"]
    assert "  steps: 1234" in python(mine, *command)
    assert mine.executed() == []


@pytest.mark.parametrize(("name", "origin"), [("conf", "conf.py"), ("sandboxes", "sandboxes")])
def test_a_namesake_that_was_imported_first_is_named(mine, name, origin):
    *_, error = python(mine, "-c", f"import {name}, rollout", fails=True)
    assert error.startswith(f"ImportError: {mine.folder / origin} was imported as {name!r}")
    assert "Rename it" in error


@pytest.mark.parametrize("location", ["environments/my_env.py", "environments.my_env"])
def test_a_file_in_a_users_environments_folder_imports_ours_and_its_own(mine, location):
    mine.write("top.py", "NAME = 'top'")
    mine.write("environments/game/rules.py", "NAME = 'rules'")
    mine.write("environments/task.py", mine.note)
    imports = "import top\nfrom environments.game import rules\nfrom environments.task import Task"
    mine.write("environments/my_env.py", f"{imports}\ndef names(): return top.NAME, rules.NAME")
    load = f"from environments.loading import load_function as f; print(*f('{location}:names')())"
    assert python(mine, "-c", f"import rollout; {load}") == ["top rules"]
    assert mine.executed() == []


def test_another_copy_of_the_project_lends_no_module(mine):
    mine.write("old/rollout_packages.py", "")
    mine.write("old/train/removed.py", "")
    program = "import rollout, sys; sys.path.append('old'); import train.removed"
    assert "No module named 'train.removed'" in python(mine, "-c", program, fails=True)[-1]


def test_an_environment_run_as_a_script_gets_our_parsers_and_keeps_its_own_conf(mine):
    (mine.folder / "environments/__init__.py").unlink()
    mine.write("my_env.py", "import conf, environments.tool_call_parsers, train")
    python(mine, "my_env.py")
    assert mine.executed() == ["conf", "train"]


def test_a_spawned_child_gets_our_packages(mine):
    program = f"""
import multiprocessing, rollout, rollout_packages
rollout_packages.pin_in_spawned_children("actors")
work = "import actors, sys; sys.path.insert(0, '.')\\n" + {SHOW_FOLDERS!r}
multiprocessing.get_context("spawn").Process(target=exec, args=[work]).start()
"""
    assert python(mine, "-c", program) == OUR_FOLDERS
    assert mine.executed() == []
