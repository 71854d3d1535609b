"""The size of a step, which our side and a baseline are both given."""

import json
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

RESULT_TOKENS = 23
"""What the template and the result of `echo hello` put between two replies."""


@dataclass(frozen=True)
class Shape:
    layers: int = 6
    hidden: int = 256
    groups: int = 4
    group_size: int = 8
    prompt: int = 1024
    reply: int = 64
    tool_turns: int = 0
    """Each is a reply and a call. One more reply follows the last."""

    @property
    def episodes(self) -> int:
        return self.groups * self.group_size

    @property
    def sampled_tokens(self) -> int:
        return self.episodes * (self.tool_turns + 1) * self.reply

    @property
    def sequence_tokens(self) -> int:
        return self.prompt + self.reply + self.tool_turns * (RESULT_TOKENS + self.reply)

    def sized(self, smoke: bool) -> Self:
        return (
            replace(self, layers=2, hidden=128, groups=2, group_size=2, prompt=512, reply=8)
            if smoke
            else self
        )

    def step_work(self) -> dict[str, float]:
        """What a training step's metrics say when all of it was sampled and trained."""
        return {
            "train/sampled_tokens": self.sampled_tokens,
            "episodes/tokens_mean": self.sequence_tokens,
            "groups/uniform": 0,
            "tools/errors": 0,
        }

    def overrides(self) -> list[str]:
        # The parser also takes the last reply for a call, so ours runs one command more.
        tools = [f"env.turns={self.tool_turns + 1}", "env.tool_call_parser=any_reply"]
        return [
            f"rollout.groups_per_step={self.groups}",
            f"rollout.group_size={self.group_size}",
            f"env.prompt_tokens={self.prompt}",
            f"env.max_token_length={self.reply}",
            *(tools if self.tool_turns else ["env.turns=0"]),
        ]

    def baseline(self, module: str, model: Path, *settings: str) -> list[str]:
        return [f"benchmarks.baselines.{module}", json.dumps(asdict(self)), str(model), *settings]


def baseline_arguments() -> tuple[Shape, Path, list[str], Path]:
    """In a baseline's process: what `Shape.baseline` gave it, and its run folder."""
    shape, model, *settings, folder = sys.argv[1:]
    return Shape(**json.loads(shape)), Path(model), settings, Path(folder.removeprefix("run.dir="))
