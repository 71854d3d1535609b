from dataclasses import replace
from types import SimpleNamespace
from typing import get_args
from unittest import mock

import pytest

from actors.config import ENGINES, ClusterConfig, EngineConfig
from actors.plan import EnvPlan
from actors.roles import Roles
from actors.rpc.status import Status
from actors.runtime import Runtime
from sandboxes.config import SandboxConfig
from tests.actors.fakes import handle_of
from tests.actors.test_placement import plan_of


@pytest.fixture
async def runtime():
    plan = replace(
        plan_of(ClusterConfig(), gpus=0), sandbox=SandboxConfig(), envs=(EnvPlan("a", None),)
    )
    return Runtime(plan, episode_timeout=60)


async def test_a_step_that_the_supervisor_never_polled_has_its_loads(runtime):
    status = Status(sums={"work_seconds": 128, "seconds": 2})
    runtime.activity.record("engine", handle_of("engine 0"), status)
    assert (await runtime.metrics())["load/engines"] == 64 / runtime.plan.engine.max_batch


async def test_the_pools_are_told_to_take_back_a_dead_workers_sandboxes(runtime):
    pool, worker = mock.Mock(), handle_of("episode worker 3")
    runtime._groups["sandbox pool"], runtime._open = SimpleNamespace(started=[pool]), True
    worker.mark_dead()
    runtime._changed(worker)
    ((method, owner),) = (call.args for call in pool.tell.mock_calls)
    assert (method.__name__, owner) == ("reclaim", "episode worker 3")


async def test_a_replacement_starts_from_the_state_that_its_role_last_saved(runtime):
    first, second = mock.Mock(**{"save_states.return_value": "level 6"}), mock.Mock()
    dying = handle_of("reward actor 0", first)
    runtime._groups["reward actor"] = SimpleNamespace(started=[dying])
    roles = Roles(plan := replace(runtime.plan, seed=0), None, set(), 0, runtime.saved_replicas)
    await runtime.save_replicas([0], 1)
    dying.ray_actor.killed = True
    assert await runtime.save_replicas([0], 2) == {"reward actor": ["level 6"]}
    await roles._start_replicas("reward actor", handle_of("reward actor 1", second))
    assert second.mock_calls == [mock.call.start(plan), mock.call.load_states("level 6")]


def test_every_engine_that_a_config_accepts_is_in_the_registry():
    assert set(get_args(EngineConfig.model_fields["backend"].annotation)) == set(ENGINES)
