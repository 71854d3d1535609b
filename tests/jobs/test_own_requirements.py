"""An environment that imports packages which only `run.requirements` provides."""

import sys
from contextlib import ExitStack

import pytest

from deploy.local_cluster import LocalCluster
from tests.actors.test_requirements import write_wheel
from tests.cluster import run_command, user_environment
from tests.environments.shipped.episodes import one_call
from tests.model_server import ModelServer

pytestmark = [pytest.mark.slow, pytest.mark.extended]

ENV = """
import game, iniconfig, psutil
from environments.hermes_base_env import HermesAgentBaseEnv
from environments.tools import register_tool

@register_tool
def version(ctx) -> str:
    "Runs in the sandbox pool."
    return iniconfig.VERSION

class Versions(HermesAgentBaseEnv):
    async def get_next_item(self): ...

    async def eval_items(self):
        return [game.VERSION]

    def format_prompt(self, item):
        return item

    async def compute_reward(self, item, result, ctx):
        raylet = next(p for p in psutil.Process().parents() if p.name() == "raylet")
        result.info["inherited"] = raylet.environ().get("PYTHONPATH", "")
        result.info["file"] = game.__file__
        return float(iniconfig.VERSION == "0.1" and "0.1" in result.messages[-2]["content"])
"""


@pytest.mark.parametrize("is_embedded", [True, False], ids=["embedded", "two nodes"])
def test_the_driver_the_pool_and_the_reward_all_have_them(tmp_path, is_embedded):
    write_wheel(tmp_path, "game", "1.0", "iniconfig<1")
    write_wheel(tmp_path, "iniconfig", "0.1")
    (tmp_path / "needs.txt").write_text(f"--no-index\n--find-links {tmp_path}\ngame")
    (tmp_path / "versions.py").write_text(ENV)
    command = [sys.executable, "-m", "rollout", "evaluate", "env=versions.py", "engine=openai"]
    command += ["run.requirements=needs.txt", "engine.model=m", "env.enabled_toolsets=[custom]"]
    with ExitStack() as stack:
        model = stack.enter_context(ModelServer(one_call(lambda _: ("version", {}))))
        command.append(f"engine.base_url={model.url}")
        variables = user_environment()
        if not is_embedded:
            variables = stack.enter_context(LocalCluster(["sandbox"])).environment
            command.append("cluster.sandbox_resource=sandbox")
        run = run_command(command, tmp_path / "run", variables, tmp_path).succeeded()
    (sample,) = run.lines("samples.jsonl")
    assert sample["reward"] == 1
    assert ("rollout-packages" if is_embedded else "runtime_resources") in sample["info"]["file"]
    assert "rollout-packages" not in sample["info"]["inherited"]
