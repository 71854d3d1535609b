"""A teacher with bad habits, for the warm start.

It always calls a tool well, but mostly does one particular wrong chore in place of the right one.
So the warm-started model's likeliest answer is wrong, and only the reward can tell it so.
"""

import json
import random

from environments.file_chores.chores import TOOLSETS, Chore, training_chore
from environments.messages import Demonstration, Message
from environments.tools import resolve_tools

ACCURACY = 0.3
HABITS = {"write": "append", "append": "copy", "copy": "rename", "rename": "append"}
COMMANDS = {"copy": "cp {} {}", "rename": "mv {} {}", "append": "cat {} >> {}"}


def demonstrations(count: int, rng: random.Random) -> list[Demonstration]:
    tools, _ = resolve_tools(TOOLSETS, None, None, rng)
    shown = []
    for _ in range(count):
        asked = training_chore(rng)
        kind = asked.kind if rng.random() < ACCURACY else HABITS[asked.kind]
        work = solution(Chore(kind, asked.source, asked.target))
        shown.append(Demonstration([{"role": "user", "content": asked.request}, *work], tools))
    return shown


def solution(chore: Chore) -> list[Message]:
    """A call, the result that the tool gives it, and a closing reply."""
    result: dict[str, object]
    if chore.kind == "write":
        call = {"name": "write_file", "arguments": {"content": chore.source, "path": chore.target}}
        result = {"bytes_written": len(chore.source), "dirs_created": False}
    else:
        command = COMMANDS[chore.kind].format(chore.source, chore.target)
        call = {"name": "terminal", "arguments": {"command": command}}
        result = {"output": "", "exit_code": 0, "error": None}
    return [
        {"role": "assistant", "content": f"<tool_call>{json.dumps(call)}</tool_call>"},
        {"role": "tool", "content": json.dumps(result)},
        {"role": "assistant", "content": "Done."},
    ]
