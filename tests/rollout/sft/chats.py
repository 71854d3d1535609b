"""Small conversations, and a model folder to train on them."""

import json

from tests.models import random_model
from tests.parsers.families import FAMILIES

QWEN = FAMILIES["qwen2.5"]
SCHEMA = {"name": "look", "description": "Looks.", "parameters": {"type": "object"}}
TOOLS = [{"type": "function", "function": SCHEMA}]


def said(role, content, **fields):
    return {"role": role, "content": content, **fields}


def chat(place, arguments=None):
    """With one call, as our export writes it."""
    function = {"name": "look", "arguments": arguments or {"at": place}}
    messages = [
        said("user", f"What is on {place}?"),
        said(
            "assistant",
            "I look.",
            tool_calls=[{"id": "call_1", "type": "function", "function": function}],
        ),
        said("tool", "Dust.", tool_call_id="call_1"),
        said("assistant", f"Dust is on {place}."),
    ]
    return {"messages": messages, "tools": json.dumps(TOOLS)}


def sums(count):
    """Of unequal lengths, and without tools, whose schemas take long to compute."""
    pairs = ((f"{n} + {n}?", "It is " + "very " * (n % 4) + f"{2 * n}.") for n in range(count))
    return [{"messages": [said("user", asked), said("assistant", told)]} for asked, told in pairs]


def written(path, rows):
    path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    return str(path)


def new_model(seed=0):
    return random_model(seed=seed, vocab_size=len(QWEN.tokenizer()))


def model_folder(path):
    new_model().save_pretrained(path)
    QWEN.tokenizer().save_pretrained(path)
    return path
