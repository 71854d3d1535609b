"""What an installed copy holds, and what it says of the extras that it lacks."""

import importlib.metadata
import json
import shlex
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from rollout_packages import PACKAGES
from sandboxes.extras import install_command

PROJECT = Path(__file__).parents[2]


def test_the_wheel_has_every_file_of_its_packages(tmp_path):
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    (wheel,) = WheelBuilder(str(PROJECT)).build(directory=str(tmp_path), versions=["standard"])
    names = set(zipfile.ZipFile(wheel).namelist())

    files = (path for package in packages for path in (PROJECT / package).rglob("*.*"))
    wanted = {str(p.relative_to(PROJECT)) for p in files if p.is_file() and p.suffix != ".pyc"}
    assert wanted <= names
    assert {name.partition("/")[0] for name in names if ".dist-info/" not in name} == {
        *PACKAGES,
        "rollout_packages.py",
        "rollout_renames.py",
    }
    assert {f"{package}/py.typed" for package in PACKAGES} <= names
    assert {".js", ".yaml", ".jsonl"} <= {Path(name).suffix for name in names}
    in_image = (PROJECT / ".dockerignore").read_text().split()
    assert [package for package in packages if f"!{package}" not in in_image] == []


@pytest.mark.parametrize(
    ("origin", "ending"),
    [
        ({"url": "file:///my%20code", "dir_info": {"editable": True}}, "/my code[vercel-sandbox]"),
        (
            {"url": "file:///w/r.whl", "archive_info": {}},
            "rollout-cluster[vercel-sandbox] @ file:///w/r.whl",
        ),
        (
            {"url": "file:///repo", "vcs_info": {"vcs": "git", "commit_id": "abc"}},
            "rollout-cluster[vercel-sandbox] @ git+file:///repo@abc",
        ),
    ],
)
def test_an_extra_installs_from_where_the_project_came(tmp_path, monkeypatch, origin, ending):
    (tmp_path / "direct_url.json").write_text(json.dumps(origin))
    installed = importlib.metadata.PathDistribution(tmp_path)
    monkeypatch.setattr(importlib.metadata, "distribution", lambda _: installed)
    command = shlex.split(install_command("vercel_sandbox"))
    assert sys.executable in command
    assert command[-1] == ending


def test_setuptools_which_vllm_needs_imports_after_an_install_command_is_made():
    program = "from sandboxes.extras import install_command; install_command(); import setuptools"
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, cwd=PROJECT)
    assert done.returncode == 0, done.stderr


def test_help_imports_no_dependency():
    command = [sys.executable, "-X", "importtime", "-m", "rollout", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=PROJECT)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "rollout.cli" in imported
    assert imported & {"hydra", "pydantic", "ray", "rich", "torch", "transformers"} == set()
    assert "doctor" in done.stdout
