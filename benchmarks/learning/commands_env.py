"""A list of 250 one-reply tasks, of which 100 are trivial, 100 hopeless and 50 can be learned."""

import itertools
import random
from typing import Any

from environments.agent_loop import AgentResult
from environments.file_chores.chores import HELD_OUT_PAIRS, TRAINING_PAIRS
from environments.hermes_base_env import HermesAgentBaseEnv
from environments.messages import Demonstration
from environments.tool_context import ToolContext

Request = tuple[str, str, str]

COMMANDS = {"Copy": "cp", "Rename": "mv", "Link": "ln", "Compare": "cmp"}
HABITS = {"Copy": "mv", "Rename": "ln", "Link": "cmp", "Compare": "cp"}
ACCURACY = 0.3
TRIVIAL, HOPELESS = "Send", "Encrypt"
RIGHT = COMMANDS | {TRIVIAL: "scp", HOPELESS: "gpg"}
TAUGHT = RIGHT | {HOPELESS: "cp"}


def demonstrations(count: int, rng: random.Random) -> list[Demonstration]:
    shown = []
    for _ in range(count):
        verb, source, target = request = rng.choice(list(RIGHT)), *rng.choice(TRAINING_PAIRS)
        command = TAUGHT[verb] if rng.random() < ACCURACY else HABITS.get(verb, TAUGHT[verb])
        reply = {"role": "assistant", "content": f"{command} {source} {target}"}
        shown.append(Demonstration([{"role": "user", "content": _prompt(request)}, reply], []))
    return shown


class CommandsEnv(HermesAgentBaseEnv):
    name = "commands"

    async def setup(self) -> None:
        verbs = [*itertools.islice(itertools.cycle(COMMANDS), 50), *[TRIVIAL, HOPELESS] * 100]
        tasks = [(verb, *pair) for verb, pair in zip(verbs, TRAINING_PAIRS, strict=False)]
        passes = (self.rng.sample(tasks, len(tasks)) for _ in itertools.count())
        self._tasks = itertools.chain.from_iterable(passes)

    async def get_next_item(self) -> Request:
        return next(self._tasks)

    async def eval_items(self) -> list[Request]:
        return [(verb, *pair) for pair in HELD_OUT_PAIRS for verb in COMMANDS]

    def format_prompt(self, item: Request) -> str:
        return _prompt(item)

    async def compute_reward(self, item: Any, result: AgentResult, ctx: ToolContext) -> float:
        verb, source, target = item
        return float(result.messages[-1].get("content") == f"{RIGHT[verb]} {source} {target}")


def _prompt(request: Request) -> str:
    return "{} {} to {}".format(*request)
