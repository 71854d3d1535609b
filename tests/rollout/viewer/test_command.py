import json
import socket
import subprocess
import sys
from urllib.request import urlopen

import psutil
import pytest

from rollout.errors import ConfigError
from rollout.viewer.command import view
from rollout.viewer.runs import Runs
from tests.rollout.viewer import made_up


def test_it_listens_on_loopback_and_imports_nothing_heavy(train, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "rollout", "view", train, "--port", "0"]
    with (
        (tmp_path / "imports").open("w") as imports,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=imports, text=True) as process,
    ):
        try:
            url = process.stdout.readline().split()[1]
            with urlopen(f"{url}api/group?run=first&group=group-0&at=1-0") as response:
                assert json.load(response)["episodes"][0]["advantage"] is not None
            sockets = psutil.Process(process.pid).net_connections()
            assert [s.laddr.ip for s in sockets if s.status == "LISTEN"] == ["127.0.0.1"]
        finally:
            process.terminate()
    assert process.returncode == 0
    log = (tmp_path / "imports").read_text()
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "train.advantages" in imported
    assert not imported & {"torch", "transformers", "ray", "atroposlib"}


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        ("missing", "does not exist"),
        ("foreign/run.json", "is not a folder"),
        ("empty", "is not a run folder, and holds none"),
        ("foreign", "has a run.json that is not from a run"),
        ("newer", "newer release"),
        ("s3://bucket/run", "Copy"),
    ],
)
def test_what_is_not_a_run_is_refused(tmp_path, monkeypatch, folder, words):
    monkeypatch.chdir(tmp_path)
    for name, identity in {"empty": None, "foreign": "[]", "newer": '{"format": 99}'}.items():
        (tmp_path / name).mkdir()
        if identity:
            (tmp_path / name / "run.json").write_text(identity)
    with pytest.raises(ConfigError, match=words):
        view([folder])


def test_a_taken_port_is_refused(train):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(ConfigError, match=f"port {port}: it is taken. Choose another"):
            view([str(train), "--port", str(port)])


def test_runs_of_the_same_name_are_told_apart_and_new_ones_are_found(tmp_path):
    named = [made_up.start_run(tmp_path / day / "run", "train", {}) for day in ("mon", "tue")]
    assert list(Runs(list(map(str, named))).find()) == ["mon/run", "tue/run"]
    runs = Runs([str(tmp_path)])
    made_up.start_run(tmp_path / "later", "serve", {})
    assert runs["later"].job == "serve"
