"""Two ranks and two engines share a node, and each side is killed in the middle of a sync."""

import sys

import pytest

from benchmarks.random_model import write_random_model
from tests.cluster import run_command, user_environment

SCRIPT = """
import asyncio
import rollout, ray
from actors.rpc.handle import Handle
from rollout.cli import main

call, handles, steps = Handle.call, {}, []
faults = {("stage_shared", 1): "trainer 0", ("load_weights", 3): None}

async def kill_in_a_sync(self, method, *args, **options):
    handles[self.name] = self
    assert method.__name__ != "stage_weights"
    if method.__name__ == "step_on" and self.name == "trainer 0":
        steps.append(self)
    if (moment := (method.__name__, len(steps))) in faults:
        victim = handles[faults.pop(moment) or self.name]
        ray.kill(victim.ray_actor)
        # A copy, so that the run finds out for itself.
        while not await Handle(victim.name, victim.ray_actor, 60).has_died():
            await asyncio.sleep(0.1)
    return await call(self, method, *args, **options)

Handle.call = kill_in_a_sync
main()
"""


@pytest.mark.slow
@pytest.mark.extended
def test_a_death_on_either_side_costs_no_episode_and_leaves_no_old_weights(tmp_path):
    (script := tmp_path / "killing.py").write_text(SCRIPT)
    shape = ["engine=transformers", "engine.replicas=2", "train.ranks=2"]
    shape += ["train.steps=30"]  # The run must outlast the start of the replacement.
    work = [f"model={write_random_model(tmp_path / 'model')}", "env=benchmarks.workload_env"]
    work += ["env.turns=0", "env.max_token_length=8", "rollout.groups_per_step=2"]
    command = [sys.executable, str(script), "train", *work, *shape]
    run = run_command(command, tmp_path / "run", user_environment()).succeeded()
    assert "Starting the trainer's ranks again" in run.output
    assert "engine 2" in run.output and "engine 3" not in run.output
    assert "Ray objects" not in run.output
    for line in run.metrics()[1:]:
        assert (line["episodes/lost"], line["weights/verified_share"]) == (0, 1)
        assert line["logprob/mismatch_max"] < 1e-3
