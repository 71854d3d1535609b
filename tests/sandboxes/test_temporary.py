"""A killed run's folders go when the next is made, and no other folder ever does."""

import os
import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from sandboxes import temporary
from sandboxes.temporary import short_path, temporary_folder
from tests.sandboxes.owner_process import CHECKOUT
from tests.sandboxes.servers import unavailable

HOLDER = """
import pathlib, sys
from sandboxes import temporary

temporary.SHORT_PLACES = sys.argv[1:]
with temporary.temporary_folder("model") as folder, temporary.short_path(folder) as link:
    pathlib.Path(folder, "weights").write_text("1")
    print(folder, link, flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def holder(tmp_path, monkeypatch):
    """A live process, its folder, and the link to that."""
    (temp := tmp_path / "temp").mkdir()
    (links := tmp_path / "links").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temp))
    monkeypatch.setattr(temporary, "SHORT_PLACES", [links])
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, links],
        env=os.environ | {"TMPDIR": str(temp)},
        cwd=CHECKOUT,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        yield process, *map(Path, process.stdout.readline().split())


def another_run():
    with temporary_folder("ray") as folder, short_path(folder):
        pass


def kill(process):
    process.kill()
    process.wait()


def test_a_folder_and_its_link_go_only_once_their_process_is_dead(holder):
    process, folder, link = holder
    another_run()
    assert (link / "weights").read_text() == "1"
    kill(process)
    assert folder.is_dir()
    another_run()
    assert [*folder.parent.iterdir(), *link.parent.iterdir()] == []


def test_what_is_not_provably_a_dead_runs_stays(holder, tmp_path):
    process, folder, _ = holder
    kill(process)
    elsewhere = re.sub("-[0-9a-f]{12}-", f"-{'0' * 12}-", folder.name)
    names = {"rollout-runs", "rollout-model-ab12cd34", elsewhere, f"{folder.name}.copy"}
    for name in names:
        (folder.parent / name).mkdir()
    (mine := tmp_path / "mine").mkdir()
    (mine / "notes").touch()
    (folder / "inner").symlink_to(mine)
    (folder.parent / f"{folder.name}x").symlink_to(mine)
    another_run()
    assert {path.name for path in folder.parent.iterdir()} == {*names, f"{folder.name}x"}
    assert (mine / "notes").exists()


def test_another_users_folder_stays(holder):
    if os.getuid():
        unavailable("only root can give a folder away")
    process, folder, _ = holder
    kill(process)
    os.chown(folder, 54321, 54321)
    another_run()
    assert (folder / "weights").exists()


def test_a_socket_fits_however_long_the_folders_path(tmp_path):
    (deep := tmp_path / ("x" * 200)).mkdir()
    with temporary_folder("ray", deep) as folder, short_path(folder) as link:
        with socket.socket(socket.AF_UNIX) as server:
            server.bind(str(link / ("s" * 80)))
        assert Path(folder, "s" * 80).is_socket()
    assert not link.is_symlink()


def test_a_link_takes_the_first_place_that_works(tmp_path, monkeypatch):
    monkeypatch.setattr(temporary, "SHORT_PLACES", ["/proc", str(tmp_path)])
    with short_path("folder") as link:
        assert link.parent == tmp_path
    monkeypatch.setattr(temporary, "SHORT_PLACES", ["/proc"])
    with pytest.raises(OSError, match="none of /proc takes one"), short_path("folder"):
        pass


def test_a_kind_that_could_never_be_removed_is_refused():
    with pytest.raises(ValueError, match="one word"):
        temporary_folder("my-model")


def test_the_folders_that_wandb_makes_are_removed_too(tmp_path):
    """Every process that loads an environment imports it, through Atropos."""
    program = """
import os, sys, tempfile, types
from environments.atropos.late_torch import import_base_env

# The real ones take seconds to import.
for name in ("transformers", "atroposlib.envs.base"):
    sys.modules[name] = types.SimpleNamespace(BaseEnv=None)
import_base_env()
import wandb
assert tempfile.gettempdir() == os.environ["TMPDIR"]
os.kill(os.getpid(), 9)
"""
    variables = os.environ | {"TMPDIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", program], env=variables).returncode == -9
    assert list(tmp_path.rglob("*wandb-media"))
    temporary_folder("next", tmp_path).cleanup()
    assert list(tmp_path.iterdir()) == []
