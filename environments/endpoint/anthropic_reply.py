"""Writes a reply as Anthropic's Messages API does, whole or as events."""

import json
import uuid
from collections.abc import Iterator
from typing import Any

from environments.endpoint.reply import Reply
from environments.messages import call_arguments

Json = dict[str, Any]

SIGNATURE = "unsigned"
"""Clients drop a thinking block that has none."""


def message_of(reply: Reply, shows_thinking: bool, model: str) -> Json:
    reason = _stop_reason(reply)
    return {
        "id": f"msg_{uuid.uuid4().hex}",
        "type": "message",
        "role": "assistant",
        "model": model,
        "content": list(_blocks(reply, shows_thinking)),
        "stop_reason": reason,
        "stop_sequence": reply.stop_string if reason == "stop_sequence" else None,
        "usage": {
            "input_tokens": reply.prompt_tokens,
            "output_tokens": reply.tokens,
            "cache_creation_input_tokens": 0,
            "cache_read_input_tokens": 0,
        },
    }


def _stop_reason(reply: Reply) -> str:
    if reply.is_cut:
        return "max_tokens"
    return "tool_use" if reply.calls else "stop_sequence" if reply.stop_string else "end_turn"


def _blocks(reply: Reply, shows_thinking: bool) -> Iterator[Json]:
    if reply.thought and shows_thinking:
        yield {"type": "thinking", "thinking": reply.thought, "signature": SIGNATURE}
    if reply.text is not None:
        yield {"type": "text", "text": reply.text}
    for call in reply.calls:
        function, arguments = call["function"], call_arguments(call)
        if arguments is None:  # An external server may pass on anything, but `input` is an object.
            arguments = {"INVALID_JSON": function["arguments"]}
        yield {"type": "tool_use", "id": call["id"], "name": function["name"], "input": arguments}


def events(message: Json) -> Iterator[Json]:
    ending = {name: message[name] for name in ("stop_reason", "stop_sequence")}
    opening = {"content": [], "usage": message["usage"] | {"output_tokens": 0}}
    yield {"type": "message_start", "message": message | opening | dict.fromkeys(ending)}
    for index, block in enumerate(message["content"]):
        if block["type"] == "tool_use":
            empty: Json = {"input": {}}
            deltas = [{"type": "input_json_delta", "partial_json": json.dumps(block["input"])}]
        else:
            empty = {name: "" for name in block if name != "type"}
            deltas = [{"type": f"{name}_delta", name: block[name]} for name in empty]
        yield {"type": "content_block_start", "index": index, "content_block": block | empty}
        yield from ({"type": "content_block_delta", "index": index, "delta": d} for d in deltas)
        yield {"type": "content_block_stop", "index": index}
    yield {"type": "message_delta", "delta": ending, "usage": message["usage"]}
    yield {"type": "message_stop"}
