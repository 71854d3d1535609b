"""Which imports begin before a job's checks."""

import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from actors.cluster import connect
from actors.config import ClusterConfig
from rollout.config.compose import compose
from rollout.jobs.head_start import preloads_for
from rollout.storage import status

ALL = {"episodes": "for_episodes", "trainer": "for_torch", "engine": "for_vllm"}


@pytest.fixture(autouse=True)
def plain_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(status, "DEVICES", tmp_path)
    for name in ("RAY_ADDRESS", "OMP_NUM_THREADS", "LD_PRELOAD", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)


def servers(job, *overrides):
    found = preloads_for(job, compose(["engine=vllm", *overrides]))
    return {name: each.call[0].partition(":")[2] for each in found for name in each.names}


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("train", ALL),
        ("train engine.backend=transformers", ALL | {"engine": "for_torch"}),
        ("train engine.plugin=mine:Backend", {"episodes": "for_episodes", "trainer": "for_torch"}),
        ("train train.gpus=1", {"episodes": "for_episodes"}),
        ("evaluate", ALL),
        ("evaluate model=org/name", {"episodes": "for_episodes", "engine": "for_vllm"}),
        ("process engine.backend=openai", {"episodes": "for_episodes"}),
        ("sft", {"trainer": "for_torch"}),
    ],
)
def test_a_job_preloads_only_what_its_actors_import(command, expected):
    assert servers(*command.split()) == expected


def test_a_machine_with_a_gpu_forks_neither_engines_nor_ranks(tmp_path):
    (tmp_path / "nvidia0").touch()
    assert list(servers("train")) == ["episodes"]


def test_vllm_is_not_preloaded_beside_the_users_own_libraries(monkeypatch):
    monkeypatch.setenv("LD_PRELOAD", "libmine.so")
    assert list(servers("train")) == ["episodes", "trainer"]


@pytest.mark.parametrize(
    ("address", "modules", "starts"), [(None, {}, 1), ("auto", {}, 0), (None, {"torch": 1}, 0)]
)
def test_servers_start_ahead_only_of_slow_checks_for_an_embedded_cluster(
    monkeypatch, address, modules, starts
):
    monkeypatch.setattr(connect, "sys", SimpleNamespace(modules=modules))
    monkeypatch.setattr(connect, "fork_servers", servers := MagicMock())
    with connect.head_start(ClusterConfig(address=address), []):
        assert servers.call_count == starts


def test_a_folder_that_cannot_be_made_is_reported_by_connect(monkeypatch):
    monkeypatch.setattr("sandboxes.temporary.SHORT_PLACES", ())
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    monkeypatch.setattr(connect, "sys", SimpleNamespace(modules={}))
    cluster = ClusterConfig()
    refusal = pytest.raises(Exception, match="Ray did not start: sockets need a short path")
    with connect.head_start(cluster, []), refusal, connect.connect(cluster):
        pass


def test_the_head_start_and_the_episodes_server_import_nothing_that_they_can_spare():
    program = """
import sys
import rollout.jobs.head_start
assert not {"ray", "transformers", "torch"} & sys.modules.keys()
from actors.preloads import for_episodes
for_episodes()
assert {"atroposlib.envs.base", "actors.episodes.worker"} <= sys.modules.keys()
assert not {"torch", "vllm"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
