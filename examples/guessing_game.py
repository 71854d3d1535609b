"""A game of several turns: rollout train model=NAME env=examples/guessing_game.py"""

import re

from environments.agent_loop import AgentResult
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.tool_context import ToolContext
from environments.turns import NextTurn


class GuessingGame(HermesAgentBaseEnv):
    @classmethod
    def config_init(cls) -> tuple[HermesAgentEnvConfig, list]:
        return HermesAgentEnvConfig(enabled_toolsets=[], max_agent_turns=4, max_token_length=16), []

    async def get_next_item(self) -> int:
        return self.rng.randint(1, 9)

    def format_prompt(self, item: int) -> str:
        return "Guess my number. It is from 1 to 9. Say only a number."

    def between_turns(self, item: int, result: AgentResult, ctx: ToolContext) -> NextTurn:
        guess = re.search(r"\d{1,9}", result.messages[-1]["content"])
        if not guess:
            return NextTurn("Say a number.", reward=-0.2)
        if int(guess[0]) == item:
            result.state["won"] = True
            return NextTurn(done=True)
        return NextTurn("Higher." if int(guess[0]) < item else "Lower.", reward=-0.1)

    async def compute_reward(self, item: int, result: AgentResult, ctx: ToolContext) -> float:
        return float("won" in result.state)
