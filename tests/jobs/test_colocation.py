"""Engines and ranks take turns on two of Ray's logical GPUs, and fail between the turns."""

import json
import os

import pytest

from tests.cluster import run_command, user_environment
from tests.models import needs_gpus

# Two engines and two ranks, so most events come in pairs.
FAULTS = {
    "engine sleeps": {5: "raises"},
    "engine wakes": {8: "dies"},
    "trainer step": {5: "dies"},
}
STEPS = 4


@pytest.fixture(scope="module")
def colocated(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("device")
    environment = user_environment(
        RAY_OVERRIDE_RESOURCES='{"GPU": 2}',
        DEVICE_FOLDER=str(folder),
        DEVICE_FAULTS=json.dumps(FAULTS),
    )
    shape = ["engine.replicas=2", "engine.gpus=1", "train.ranks=2", "train.gpus=0"]
    parts = ["engine.plugin=tests.jobs.one_device:Backend", "engine.dtype=float32"]
    parts += ["algorithm.advantage=tests.jobs.one_device:advantages"]
    settings = [f"train.steps={STEPS}", "train.checkpoint_every=1", "env.eval_size=4"]
    command = ["python", "-m", "rollout", "train", *small, *shape, *parts, *settings]
    run = run_command([*command, "cluster.colocate=true"], folder / "run", environment).succeeded()
    return run, [json.loads(line) for line in (folder / "events").read_text().splitlines()]


def test_no_side_uses_the_device_in_the_others_turn(colocated):
    names = [name for name, _ in colocated[1]]
    assert not {"engine refused", "engine loads from disk"} & set(names)
    # An engine that was ended may hold the device for a moment, and the ranks then try again.
    assert "trainer refused" not in names[: names.index("trainer step") + 1]
    turn = names[names.index("trainer step") - 4 :][:14]
    assert list(dict.fromkeys(turn)) == [
        *("engine sleeps", "trainer to_device", "trainer step", "trainer begin_weights"),
        *("trainer to_host", "engine wakes", "engine loads"),
    ]


def test_each_rank_borrows_one_engines_gpu(colocated):
    for event in ("engine starts", "trainer load_model"):
        assert sorted([gpu for name, gpu in colocated[1] if name == event][:2]) == ["0", "1"]


def test_failures_between_turns_cost_no_episode_and_leave_no_old_weights(colocated):
    run, _ = colocated
    steps = run.metrics()[1:]
    assert [m["episodes/lost"] for m in steps] == [0] * STEPS
    assert all(m["logprob/mismatch_max"] < 1e-3 for m in steps)
    assert all(m["weights/verified_share"] == 1 for m in steps if "weights/verified_share" in m)
    assert "engine sleeps went wrong" in run.output
    assert "Starting the trainer's ranks again" in run.output
    assert sum(m["cluster/deaths"] for m in steps) >= 2


@needs_gpus(1)
def test_one_gpu_trains_in_turns_and_then_evaluates(tmp_path):
    one = user_environment(
        CUDA_VISIBLE_DEVICES=os.getenv("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    )
    run = run_command(["rollout", "train", "train.steps=3"], tmp_path / "run", one).succeeded()
    steps = run.metrics()[1:]
    assert [step["logprob/mismatch_mean"] < 0.02 for step in steps] == [True] * 3
    assert not any("logprob/probe_gap" in step for step in steps)  # Only turns go without it.

    command = ["rollout", "evaluate", f"model={run.model(3)}"]
    (evaluated,) = run_command(command, tmp_path / "eval", one).succeeded().metrics()
    assert evaluated["eval/success"] > 0
