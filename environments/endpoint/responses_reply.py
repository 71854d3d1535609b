"""Writes a reply as OpenAI's Responses API does, whole or as events."""

import time
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from environments.endpoint.reply import Reply
from environments.endpoint.responses_request import ResponsesRequest, Tool
from environments.messages import call_arguments

Json = dict[str, Any]


def response_to(asked: ResponsesRequest, reply: Reply, model: str) -> Json:
    status = "incomplete" if reply.is_cut else "completed"
    return {
        "id": _new_id("resp"),
        "object": "response",
        "created_at": int(time.time()),
        "model": model,
        "status": status,
        "error": None,
        "incomplete_details": {"reason": "max_output_tokens"} if reply.is_cut else None,
        "output": list(_output(reply, asked.tools_by_name(), status)),
        "instructions": asked.instructions,
        "previous_response_id": asked.previous_response_id,
        "parallel_tool_calls": True,
        "tool_choice": asked.tool_choice or "auto",
        "tools": [tool.model_dump(exclude_none=True) for tool in asked.tools or ()],
        "usage": {
            "input_tokens": reply.prompt_tokens,
            "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
            "output_tokens": reply.tokens,
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": reply.prompt_tokens + reply.tokens,
        },
    }


def _output(reply: Reply, tools: Mapping[str, Tool], status: str) -> Iterator[Json]:
    if reply.thought:
        summary = [{"type": "summary_text", "text": reply.thought}]
        yield {"type": "reasoning", "id": _new_id("rs"), "summary": summary}
    if reply.text is not None:
        part = {"type": "output_text", "text": reply.text, "annotations": [], "logprobs": []}
        item = {"type": "message", "id": _new_id("msg"), "role": "assistant", "content": [part]}
        yield item | {"status": status}
    for call in reply.calls:
        yield _call_item(call, tools.get(call["function"]["name"]))


def _call_item(call: Json, tool: Tool | None) -> Json:
    name, arguments = tool.name if tool else call["function"]["name"], call["function"]["arguments"]
    item = {"call_id": call["id"], "name": name, "status": "completed"}
    if tool and tool.namespace:
        item["namespace"] = tool.namespace
    if not tool or tool.type == "function":
        return item | {"type": "function_call", "id": _new_id("fc"), "arguments": arguments}
    text = (call_arguments(call) or {}).get("input")
    text = text if isinstance(text, str) else arguments  # The tool tells the policy its mistake.
    return item | {"type": "custom_tool_call", "id": _new_id("ctc"), "input": text}


def events(response: Json) -> Iterator[Json]:
    opening: Json = response | {"status": "in_progress", "output": [], "usage": None}
    steps: list[tuple[str, Json]] = [
        (name, {"response": opening | {"incomplete_details": None}})
        for name in ("created", "in_progress")
    ]
    for index, item in enumerate(response["output"]):
        where = {"output_index": index, "item_id": item["id"]}
        steps += ((name, where | fields) for name, fields in _item_events(item))
    steps.append((response["status"], {"response": response}))
    for number, (name, fields) in enumerate(steps):
        yield {"type": f"response.{name}", "sequence_number": number, **fields}


def _item_events(item: Json) -> Iterator[tuple[str, Json]]:
    field, stream = {
        "reasoning": ("summary", "reasoning_summary_text"),
        "message": ("content", "output_text"),
        "function_call": ("arguments", "function_call_arguments"),
        "custom_tool_call": ("input", "custom_tool_call_input"),
    }[item["type"]]
    value = item[field]
    yield "output_item.added", {"item": item | {field: value[:0], "status": "in_progress"}}
    if isinstance(value, str):
        yield f"{stream}.delta", {"delta": value}
        yield f"{stream}.done", {field: value, "name": item["name"]}
    else:
        (part,), where = value, {f"{field}_index": 0, "logprobs": []}
        holder = "content_part" if field == "content" else "reasoning_summary_part"
        yield f"{holder}.added", where | {"part": part | {"text": ""}}
        yield f"{stream}.delta", where | {"delta": part["text"]}
        yield f"{stream}.done", where | {"text": part["text"]}
        yield f"{holder}.done", where | {"part": part}
    yield "output_item.done", {"item": item}


def _new_id(prefix: str) -> str:
    return f"{prefix}_{uuid.uuid4().hex}"
