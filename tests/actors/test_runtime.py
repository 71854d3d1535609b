from dataclasses import replace
from typing import get_args

from actors.config import ENGINES, ClusterConfig, EngineConfig
from actors.plan import EnvPlan
from actors.rpc.status import Status
from actors.runtime import Runtime
from sandboxes.config import SandboxConfig
from tests.actors.fakes import handle_of
from tests.actors.test_placement import plan_of


async def test_a_step_that_the_supervisor_never_polled_has_its_loads():
    plan = replace(
        plan_of(ClusterConfig(), gpus=0), sandbox=SandboxConfig(), envs=(EnvPlan("a", None),)
    )
    runtime = Runtime(plan, episode_timeout=60)
    status = Status(sums={"work_seconds": 128, "seconds": 2})
    runtime.activity.record("engine", handle_of("engine 0"), status)
    assert (await runtime.metrics())["load/engines"] == 64 / plan.engine.max_batch


def test_every_engine_that_a_config_accepts_is_in_the_registry():
    assert set(get_args(EngineConfig.model_fields["backend"].annotation)) == set(ENGINES)
