"""Words a request as one OpenAI-compatible server wants it.

Some servers are known by their address. Behind any other there may be anything, so the dialect
also learns from refusals. Whatever it then leaves out, it says once.
"""

import json
import logging
import re
from typing import Any
from urllib.parse import urlsplit

from atroposlib.envs.server_handling.server_baseline import ReasoningConfig

from environments.messages import MALFORMED_CALL, Message, as_message, call_arguments
from parsers.json_text import without_surrogates

logger = logging.getLogger(__name__)

Body = dict[str, Any]

LIMITS = ("max_completion_tokens", "max_tokens")
_OPENAI = (".openai.com", ".openai.azure.com", ".cognitiveservices.azure.com")
_GEMINI = (".generativelanguage.googleapis.com", "aiplatform.googleapis.com")
_OPENROUTER = (".openrouter.ai", ".nousresearch.com")
_UNKNOWN_FIELD = re.compile(
    r"unknown|unrecognized|unsupported(?! value)|not support(ed| param)|not permitted"
    r"|extra_forbidden|not configured",
    re.IGNORECASE,
)
_FIXED_TEMPERATURE = re.compile(
    r"unsupported (value|parameter): 'temperature'|n't support temperature="
    r"|`temperature` may only be set to 1",
    re.IGNORECASE,
)
_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")


class Dialect:
    def __init__(self, address: str, reasoning: ReasoningConfig) -> None:
        self._address, self._host = address, f".{urlsplit(address).hostname}"
        self._reasoning = reasoning
        self._limit_name = LIMITS[0] if self._host.endswith(_OPENAI) else None
        self._thought_names = ["reasoning_content", "reasoning"]
        """The first is the name under which an earlier reply's thought goes back."""
        self._refused: set[str] = set()
        self._said: set[str] = set()

    def worded(self, body: Body, with_reasoning: bool) -> Body:
        """The body of a chat request. The caller's own reasoning fields win over the config's."""
        body = dict(body)
        if with_reasoning and self._reasoning.enabled:
            if not body.keys() & {"reasoning", "reasoning_effort"}:
                body = self._reasoning_fields() | body
            if self._host.endswith(_OPENAI) and body.get("reasoning_effort") != "none":
                self._leave_out("temperature", body, "its reasoning models refuse it")
        if "temperature" in self._refused:
            self._leave_out("temperature", body, "the model refuses it")
        if self._limit_name and (limits := [body.pop(name) for name in LIMITS if name in body]):
            body[self._limit_name] = limits[0]
        if "messages" in body:
            tools = {(tool.get("function") or {}).get("name") for tool in body.get("tools") or ()}
            body["messages"] = [self._message(as_message(m), tools) for m in body["messages"]]
        return body

    def learn(self, refusal: str, sent: Body) -> None:
        """Takes note of the fields that a server has refused, where there is another way."""

        def names(field: str) -> bool:
            return bool(re.search(rf"""(['"`.]|[:,] ){field}\b""", refusal))

        if "temperature" in sent and _FIXED_TEMPERATURE.search(refusal):
            self._refused.add("temperature")
        if not _UNKNOWN_FIELD.search(refusal):
            return
        if self._limit_name is None:
            for name, other in (LIMITS, LIMITS[::-1]):
                if name in sent and names(name):
                    self._limit_name = other
        for name in list(self._thought_names):
            is_sent = any(name in message for message in sent.get("messages", ()))
            if is_sent and names(name) and "messages" in refusal:
                self._thought_names.remove(name)
                if not self._thought_names:
                    self.say("refuses thoughts in messages, so the model sees no earlier one")
                return
        for name in [name for name in self._reasoning_fields() if name in sent and names(name)]:
            # The last one stays, so that a server which cannot reason as asked is an error.
            if len(self._reasoning_fields()) > 1:
                self._refused.add(name)
                self.say(f"refuses `{name}`, so it is left out")

    def say(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            logger.warning("%s %s.", self._address, text)

    def _leave_out(self, name: str, body: Body, why: str) -> None:
        if body.pop(name, 1) != 1:
            self.say(f"gets no {name}, since {why}")

    def _reasoning_fields(self) -> Body:
        if not self._reasoning.enabled:
            return {}
        effort, budget = self._reasoning.effort, self._reasoning.max_tokens
        if budget and (effort or self._host.endswith(_OPENAI)):
            self.say("gets a reasoning effort, and so no max_reasoning_tokens")
            budget = None
        if self._host.endswith(_GEMINI) and budget:
            return {"extra_body": {"google": {"thinking_config": {"thinking_budget": budget}}}}
        if self._host.endswith(_OPENAI + _GEMINI):
            return {"reasoning_effort": effort or "medium"}
        fields: Body = self._reasoning.build_extra_body()
        if not self._host.endswith(_OPENROUTER):  # vLLM reads only these, and ignores `reasoning`.
            fields |= {"reasoning_effort": effort, "thinking_token_budget": budget}
        return {k: v for k, v in fields.items() if v is not None and k not in self._refused}

    def _message(self, message: Message, tools: set[str | None]) -> Message:
        """What a model got wrong must not make its server refuse every later turn."""
        message = dict(message)
        for name in ("content", "reasoning_content"):
            if isinstance(message.get(name), str):
                message[name] = without_surrogates(message[name])
        if (thought := message.pop("reasoning_content", None)) is not None and self._thought_names:
            message.setdefault(self._thought_names[0], thought)
        if calls := message.get("tool_calls"):
            message["tool_calls"] = [_acceptable(as_message(call), tools) for call in calls]
        return message


def _acceptable(call: Message, tools: set[str | None]) -> Message:
    if not (function := call.get("function")):
        return call
    name, text = function.get("name") or "", function.get("arguments")
    name = name if name in tools or _NAME.fullmatch(name) else MALFORMED_CALL
    if (arguments := call_arguments(call)) is None:
        text = "{}"
    elif (
        mended := without_surrogates(plain := json.dumps(arguments, ensure_ascii=False))
    ) != plain:
        text = mended
    return call | {"function": function | {"name": name, "arguments": text or "{}"}}
