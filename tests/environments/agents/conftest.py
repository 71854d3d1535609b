import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from environments.episode import workspaces
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.models.manager import Models
from environments.outcome import Scored
from tests.sandboxes.servers import CACHE, docker_settings, unavailable  # noqa: F401

PUBLISHED = CACHE / "test-agents"
WITH_PUBLISHED = "export PYTHONPATH=/opt/agents PATH=$PATH:/opt/agents/bin; "


class Env(HermesAgentBaseEnv):
    """Rewards 1, and keeps what the reward was shown."""

    prompt = "Go."

    async def get_next_item(self):
        return 7

    def format_prompt(self, item):
        return self.prompt

    async def compute_reward(self, item, result, ctx):
        self.result = result
        return 1.0

    @classmethod
    def make(cls, engine, window=None, sandbox=None, **settings):
        usual = {"enabled_toolsets": [], "reward_isolation": "thread", "use_wandb": False}
        usual["sandbox_settings"] = {"backend": "local", "warm": 0} | (sandbox or {})
        env = cls(HermesAgentEnvConfig(**usual | settings), [])
        env.server = Models(lambda: engine.server(context_length=window))
        return env

    async def outcome(self):
        return await self.play_episode(self.make_task(7))

    async def scored(self):
        outcome = await self.outcome()
        assert isinstance(outcome, Scored), outcome
        return outcome

    @property
    def nodes(self):
        return self.result.managed_state["nodes"]


@pytest.fixture(scope="package", autouse=True)
def _close_sandboxes():
    yield
    workspaces.close_all()


def published():
    return PUBLISHED if PUBLISHED.is_dir() else unavailable("run scripts/test-setup first")


def docker_with_published(settings):
    """The test image has no Python, so it borrows this machine's."""
    volumes = ["/usr:/usr:ro", f"{published()}:/opt/agents:ro"]
    return settings | {"docker": settings["docker"] | {"volumes": volumes}}


@pytest.fixture(scope="package")
def local_with_published():
    """Root's sandboxes run as nobody, who cannot enter root's home."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        if subprocess.run(["cp", "-al", published(), f"{folder}/agents"]).returncode:
            shutil.copytree(published(), Path(folder, "agents"), dirs_exist_ok=True)
        yield {"local": {"volumes": [f"{folder}/agents:/opt/agents"]}}
