"""Shows a tiny model the file chores as mini-swe-agent poses them, with its one tool."""

import json

from environments.file_chores.chores import training_chore
from environments.file_chores.teacher import COMMANDS
from environments.messages import Demonstration

SYSTEM = "Work."
BRIEFLY = (
    f" -c mini.yaml -c agent.system_template={SYSTEM} -c 'agent.instance_template={{{{task}}}}'"
    " -c 'model.observation_template={{output.returncode}}' -c model.format_error_template=No."
)
"""Its own prompts are longer than this model's context."""


def demonstrations(count, rng):
    def call(command):
        call = json.dumps({"name": "bash", "arguments": {"command": command}})
        return {"role": "assistant", "content": f"<tool_call>{call}</tool_call>"}

    def shown(chore):
        command = rng.choice(list(COMMANDS.values())).format(chore.source, chore.target)
        messages = [
            {"role": "system", "content": SYSTEM},
            {"role": "user", "content": chore.request},
            call(command),
            {"role": "tool", "content": "0"},
            call("echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT"),
        ]
        return Demonstration(messages, [{"type": "function", "function": {"name": "bash"}}])

    return [shown(training_chore(rng)) for _ in range(count)]
