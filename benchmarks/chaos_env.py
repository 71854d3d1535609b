"""The quickstart's environment, with poisoned items and with counters that a resume must keep."""

import ctypes
from dataclasses import asdict, dataclass
from typing import Any

from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import NonNegativeInt

from benchmarks.injected import raise_if_asked
from environments.agent_loop import AgentResult
from environments.file_chores import file_chores_env
from environments.file_chores.chores import Chore
from environments.tool_context import ToolContext

POISONS = ("raises", "crashes", "spins")


@dataclass(frozen=True)
class PoisonedChore(Chore):
    poison: str
    """What its reward does."""


class ChaosConfig(file_chores_env.FileChoresConfig):
    poison_every: NonNegativeInt = 0
    """One item in this many is poisoned. With 0, none is."""


class ChaosEnv(file_chores_env.FileChoresEnv):
    env_config_cls = ChaosConfig
    config: ChaosConfig
    drawn = scored = 0
    """The driver counts the first, and each reward actor the second."""

    @classmethod
    def config_init(cls) -> tuple[ChaosConfig, list[APIServerConfig]]:
        config, servers = super().config_init()
        return ChaosConfig(**config.model_dump(exclude_unset=True)), servers

    async def setup(self) -> None:
        raise_if_asked("setup")

    async def get_next_item(self) -> Chore:
        chore, every = await super().get_next_item(), self.config.poison_every
        self.drawn += 1
        if every and self.drawn % every == 0:
            return PoisonedChore(
                **asdict(chore), poison=POISONS[self.drawn // every % len(POISONS)]
            )
        return chore

    async def compute_reward(self, item: Chore, result: AgentResult, ctx: ToolContext) -> float:
        poison = getattr(item, "poison", None)
        if poison == "raises":
            raise RuntimeError("this item is poisoned")
        if poison == "crashes":
            ctypes.string_at(0)
        while poison == "spins":
            pass
        self.scored += 1
        return await super().compute_reward(item, result, ctx)

    def save_checkpoint(self, step: int, data: Any = None) -> None:
        super().save_checkpoint(step, {"drawn": self.drawn, "scored": self.scored})
