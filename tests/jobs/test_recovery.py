"""One run from a script called train.py, with a kill inside a weight transfer and bad restarts."""

import re
import sys

import pytest

from benchmarks.fault_rig import SCRIPTED
from benchmarks.random_model import write_random_model
from tests.cluster import run_command
from tests.namesakes import Namesakes

SCRIPT = """
import asyncio, pathlib
import rollout, ray
from actors.rpc.handle import Handle
from rollout.cli import main

call, handles, killed = Handle.call, {}, []

async def kill_between_handing_out_and_staging(self, method, *args, **options):
    handles[method.__name__] = handles[self.name] = self
    if method.__name__ == "stage_weights" and "step" in handles and not killed:
        for name in ("setup", "advantage"):
            pathlib.Path(__file__).with_name(f"{name}.fails").touch()
        killed.extend([handles["next_bucket"], handles["reward actor 0"]])
        for victim in killed:
            ray.kill(victim.ray_actor)
            # A copy, so that the run finds out for itself.
            while not await Handle(victim.name, victim.ray_actor, 60).has_died():
                await asyncio.sleep(0.1)
    return await call(self, method, *args, **options)

Handle.call = kill_between_handing_out_and_staging
main()
"""
FLAKY = """
import pathlib, threading

def fail_if_asked(name):
    flag = pathlib.Path(__file__).parents[1] / f"{name}.fails"
    if flag.exists():
        flag.unlink()
        error = RuntimeError(f"the {name} is down")
        error.lock = threading.Lock()
        raise error
"""
ENV = """
from benchmarks import workload_env
from flaky import fail_if_asked

class Env(workload_env.WorkloadEnv):
    async def setup(self):
        fail_if_asked("setup")
        await super().setup()
"""
ADVANTAGE = """
from environments.flaky import fail_if_asked

fail_if_asked("advantage")

def as_is(rewards):
    return list(rewards)
"""


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    mine = Namesakes(tmp_path_factory.mktemp("recovery") / "mine")
    mine.write("train.py", mine.note + SCRIPT)
    mine.write("environments/flaky.py", FLAKY)
    mine.write("environments/my_env.py", ENV)
    mine.write("advantage.py", ADVANTAGE)
    return mine


@pytest.fixture(scope="module")
def run(cluster, mine, tmp_path_factory):
    model = write_random_model(tmp_path_factory.mktemp("model"))
    work = [f"model={model}", *SCRIPTED[1:], "env=environments/my_env.py", "env.turns=1"]
    work += [f"algorithm.advantage={mine.folder}/advantage.py:as_is", "cluster=split"]
    shape = ["train.steps=2", "rollout.group_size=2", "rollout.groups_per_step=1"]
    command = [sys.executable, "train.py", "train", *work, *shape, "cluster.reward_actors=1"]
    folder = tmp_path_factory.mktemp("run")
    return run_command(command, folder, cluster.environment, mine.folder).succeeded()


def test_a_trainer_that_is_killed_inside_a_transfer_costs_no_engine(run):
    assert "trainer 0 died during next_bucket. Starting the trainer's ranks again." in run.output
    assert set(re.findall(r"engine \d+", run.output)) == {"engine 0"}
    (group,) = run.groups(2)
    assert {v for row in group["overrides"] for _, v in row["policy_versions"]} == {1}


def test_replacements_that_fail_to_start_once_say_why_and_the_run_continues(run):
    assert "reward actor 1 failed in start: RuntimeError: the setup is down" in run.output
    assert "reward actor 2 is ready" in run.output
    assert "trainer 0 failed in start: RuntimeError: the advantage is down" in run.output
    assert [(line["step"], line["ledger/lost"]) for line in run.metrics()[1:]] == [(1, 0), (2, 0)]
    assert "Traceback" not in run.output


def test_the_script_ran_once_and_no_other_namesake_ran(run, mine):
    assert mine.executed() == ["__main__"]
