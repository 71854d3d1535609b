"""A start and the doctor on nodes whose nvidia-smi is a stand-in."""

import json
import logging
import os
import re
import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from actors.cluster import machines, placement
from actors.cluster.layout import Node
from actors.memory.hardware import GB, MIB, described, gpu_bytes_here
from actors.rpc.handle import ClusterError
from benchmarks.model_shapes import SHAPES
from rollout.cli import main
from rollout.errors import ConfigError
from rollout.preflight.disk import check_disk_room
from rollout.storage.run_folder import RunFolder
from tests.actors.memory.plans import plan_for
from tests.cluster import PROJECT
from tests.published import published_model

FULL = "model=Qwen/Qwen3-4B"
LORA = f"{FULL} train.lora_rank=32"


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    def answer(*lines):
        (tmp_path / "nvidia-smi").write_text(
            "#!/bin/sh\n" + "".join(f"echo '{x}'\n" for x in lines)
        )
        (tmp_path / "nvidia-smi").chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return answer


@pytest.fixture
def start(nvidia_smi, monkeypatch, caplog):
    async def start(plan, gpus=1, memory="24564", host_gb=256):
        nvidia_smi(f"0, GPU-a, {memory}")
        nodes = [Node("a", "a", {"GPU": gpus})]
        monkeypatch.setattr(placement, "usable_nodes", mock.AsyncMock(return_value=nodes))
        monkeypatch.setattr(machines, "get_system_memory", lambda: host_gb * GB)
        return await placement.place(plan)

    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    caplog.set_level(logging.INFO, "actors")
    return start


async def test_a_start_takes_the_sizes_that_fit_its_gpu_and_says_so(start, caplog):
    placed = await start(plan_for(LORA))
    assert (placed.engine.context_length, placed.cluster.colocate) == (16_384, True)
    assert "To fit, the run takes engine.context_length=16384" in caplog.text


async def test_a_start_that_cannot_fit_is_refused_unless_the_user_overrules(start, caplog):
    with pytest.raises(
        ClusterError, match=r"(?s)trainer needs .*lora_rank=32`.*check_memory=false"
    ):
        await start(plan_for(FULL))
    placed = await start(plan_for(f"{FULL} cluster.check_memory=false"))
    assert placed.engine.context_length == 40_960
    assert re.search(r"WARNING .* The trainer needs 9\d\.\d of 25.8 GB", caplog.text)


async def test_a_start_goes_on_without_the_gpus_memory_or_the_models_sizes(start, caplog):
    assert (await start(plan_for(FULL), memory="[N/A]")).engine.context_length == 40_960
    assert "nvidia-smi does not tell" in caplog.text
    unknown = SHAPES["Qwen3-4B"] | {"model_type": "unheard_of"}
    assert (await start(plan_for(FULL, settings=unknown))).train.gpus == 1
    assert "memory is not checked: the model's sizes cannot be read" in caplog.text


async def test_a_node_that_does_not_answer_has_unknown_memory(monkeypatch, caplog):
    monkeypatch.setattr(machines, "actor_on", mock.Mock(side_effect=ClusterError("it died")))
    [machine] = await machines.measure([Node("a", "10.0.0.7", {"GPU": 1})], embedded=False)
    assert (machine.gpus, machine.gpu_bytes, machine.host_bytes) == (1, None, None)
    assert "10.0.0.7 did not say how much memory it has" in caplog.text


async def test_on_cpus_only_a_large_model_is_held_to_the_hosts_memory(start):
    with pytest.raises(ClusterError, match=r"The host needs 8\d\.\d of 16.0 GB"):
        await start(plan_for(FULL), gpus=0, host_gb=16)
    small = SHAPES["Qwen3-4B"] | {"hidden_size": 1024}
    assert (await start(plan_for(FULL, settings=small), gpus=0, host_gb=1)).train.gpus == 0


@pytest.mark.parametrize("visible, mib", [("", 2048), ("1", 81_559), ("GPU-b", 81_559)])
def test_the_smallest_gpu_that_ray_may_use_counts(visible, mib, nvidia_smi, monkeypatch):
    nvidia_smi("0, GPU-a1, 2048", "1, GPU-b2, 81559")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert gpu_bytes_here() == mib * MIB


def test_a_disk_without_room_for_the_checkpoints_is_refused(tmp_path, monkeypatch, caplog):
    def check(overrides=""):
        check_disk_room(plan_for(f"{FULL} {overrides}"), folder, False)

    folder = RunFolder(tmp_path / "run")
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=100 * GB))
    with pytest.raises(ConfigError, match=r"144.8 of 100.0 GB for 3 .*keep_checkpoints=1"):
        check()
    for fewer in ("train.keep_checkpoints=1", "train.steps=20", "train.steps=0"):
        check(fewer)
    check("cluster.check_memory=false")
    assert "The run needs 144.8" in caplog.text

    (tmp_path / "run/checkpoints/own").mkdir(parents=True)
    with (tmp_path / "run/checkpoints/own/weights").open("w") as sparse:
        sparse.truncate(48 * GB)
    check()


@pytest.mark.parametrize(
    "text", ["", "24", "0x24", "1x0", "1x2x3x4", "1xbig", "-1x24", "99999x8x8"]
)
def test_gpus_that_cannot_be_read_are_refused(text):
    with pytest.raises(ValueError, match="Write GPUSxGB"):
        described(text)


def test_the_doctor_plans_for_gpus_that_are_not_here(tmp_path, monkeypatch, caplog, capsys):
    def doctor(*arguments):
        data = f"env={PROJECT}/examples/past_tense/data.jsonl"
        monkeypatch.setattr(sys, "argv", ["rollout", "doctor", *arguments, f"model={model}", data])
        caplog.clear()
        try:
            main()
        except SystemExit as exit:
            return f"{caplog.text}{capsys.readouterr().err}exit {exit.code}"
        return caplog.text

    model = published_model(tmp_path / "model", "Qwen3")
    (model / "config.json").write_text(json.dumps(SHAPES["Qwen3-4B"]))
    monkeypatch.setattr("rollout.jobs.doctor.connect", lambda _: pytest.fail("Ray was started"))
    monkeypatch.setattr("actors.cluster.connect.prepare_process", lambda _: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("rollout.reporting.progress.log_to_console", lambda _: None)
    caplog.set_level(logging.INFO, "rollout")

    refused = doctor("--gpus", "1x24")
    assert re.search(r"(?s)FAIL  trainer .* of 24.0 GB.*`train.lora_rank=32`.*exit 1", refused)
    fits = doctor("train.lora_rank=32", "--gpus=1x24", "engine.context_length=8192")
    assert re.search(r"(?s)in turns on 1 GPU.*engine .*host .*disk .*The run fits", fits)
    assert "1 engine on 1 GPU" in doctor("--gpus", "1x24", "evaluate", "cluster=split")
    assert "needs one whole GPU for each rank" in doctor("--gpus=1x24", "train.ranks=2")
    assert "--gpus: '24' describes no GPUs" in doctor("--gpus", "24")
    assert "uses none of the GPUs" in doctor("--gpus", "1x24", "engine=remote")
