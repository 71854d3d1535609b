"""An episode's view of the model, which keeps its tokens append-only.

The ids that the model sampled are never decoded and encoded again: each turn appends the new
messages' ids to them. A conversation that continues no earlier one starts a sequence of its own,
with its history masked, so every sampled token is trained on exactly once.
"""

import asyncio
import copy
import time
import uuid
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from atroposlib.envs.server_handling.managed_server import ManagedServer, SequenceNode
from openai.types.chat import ChatCompletion

from environments.messages import Message, Tools, as_message, same_message
from parsers import Reply, ToolCallParser, get_parser
from parsers.bridge import TemplateError, TokenBridge

NOT_SAMPLED = -100
NO_LOGPROB = 1.0
DEFAULT_MAX_TOKENS = 2048
STOP_CHECK_TOKENS = 32
"""With stop strings, a reply is sampled in pieces of this length and checked after each."""

ReadReply = Callable[[str, Tools | None, bool], Awaitable[Reply]]
"""Takes a reply's text, the tools, and whether the prompt left a reasoning block open."""


class ContextFull(Exception):
    """The conversation leaves no room for a reply."""


def inline_reader(parser: ToolCallParser) -> ReadReply:
    async def read(text: str, tools: Tools | None, in_reasoning: bool) -> Reply:
        return parser.read(text, tools, in_reasoning=in_reasoning)

    return read


@dataclass
class _Sampled:
    """One reply, as it came from the engine."""

    ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)
    versions: list[int] = field(default_factory=list)
    text: str = ""
    finish_reason: str = "length"


@dataclass(eq=False)
class _Thread:
    """A sequence, and the conversation that it stands for."""

    node: SequenceNode
    tools: Tools | None
    temperature: float
    messages: list[Message] = field(default_factory=list)
    last_reply_ids: list[int] = field(default_factory=list)
    busy: bool = False


class AppendOnlyServer(ManagedServer):
    """Each node's metadata holds its `messages`, `temperature` and `policy_versions`.

    `policy_versions` lists [position, version] wherever the version of the sampled tokens changes.
    """

    def __init__(
        self,
        server: Any,
        tokenizer: Any,
        *,
        bridge: TokenBridge | None = None,
        read_reply: ReadReply | None = None,
        context_length: int | None = None,
    ) -> None:
        super().__init__(server, tokenizer=tokenizer)
        self._bridge = bridge or TokenBridge(tokenizer)
        self._read_reply = read_reply or inline_reader(get_parser("hermes"))
        self._context_length = context_length
        self._threads: list[_Thread] = []

    async def chat_completion(
        self,
        *,
        messages: Sequence[Any],
        tools: Tools | None = None,
        tool_choice: Any = None,
        n: int = 1,
        temperature: float = 1.0,
        max_tokens: int | None = None,
        stop: str | Sequence[str] | None = None,
        **sampling: Any,
    ) -> ChatCompletion:
        """Beyond OpenAI's fields, a message has `reasoning_content` and `malformed_calls`."""
        conversation = [as_message(message) for message in messages]
        tools = tools or None
        thread, new_ids = self._continue(conversation, tools, temperature)
        prompt_ids = thread.node.tokens + new_ids
        max_tokens = self._room_after(prompt_ids, max_tokens or DEFAULT_MAX_TOKENS)
        stops = [text for text in ([stop] if isinstance(stop, str) else stop or ()) if text]
        sampling["temperature"] = temperature

        thread.busy = True
        try:
            samples = await asyncio.gather(
                *(self._sample(prompt_ids, max_tokens, stops, sampling) for _ in range(n))
            )
            in_reasoning = self._bridge.opens_reasoning(prompt_ids)
            replies = [await self._read_reply(s.text, tools, in_reasoning) for s in samples]
        finally:
            thread.busy = False

        choices = []
        for index, (sampled, reply) in enumerate(zip(samples, replies, strict=True)):
            message = _assistant_message(sampled, reply, bool(tools) and tool_choice != "none")
            if index > 0:
                thread, new_ids = _new_thread(tools, temperature), prompt_ids
            self._append(thread, new_ids, sampled, conversation, message)
            called = "tool_calls" in message and sampled.finish_reason == "stop"
            reason = "tool_calls" if called else sampled.finish_reason
            choices.append({"index": index, "message": message, "finish_reason": reason})
        return self._response(choices, len(prompt_ids), sum(len(s.ids) for s in samples))

    def reset(self) -> None:
        super().reset()
        self._threads.clear()

    def _find_extending_node(self, input_text: str) -> None:
        """Keeps the inherited `completion` from replacing a node, which would mask its turns."""

    def _continue(
        self, conversation: list[Message], tools: Tools | None, temperature: float
    ) -> tuple[_Thread, list[int]]:
        """The thread that a conversation continues, or a new one, and the ids to add to it."""
        for thread in reversed(self._threads):
            known = len(thread.messages)
            history, new_messages = conversation[:known], conversation[known:]
            if (
                not thread.busy
                and (thread.tools, thread.temperature) == (tools, temperature)
                and new_messages
                and all(message["role"] != "assistant" for message in new_messages)
                and all(map(same_message, thread.messages, history))
            ):
                # Some templates can only place a later system message at the very start.
                with suppress(TemplateError):
                    reply_ids = thread.last_reply_ids
                    return thread, self._bridge.extend(history, reply_ids, new_messages, tools)
        return _new_thread(tools, temperature), self._bridge.start(conversation, tools)

    def _room_after(self, prompt_ids: list[int], max_tokens: int) -> int:
        if self._context_length is None:
            return max_tokens
        if len(prompt_ids) >= self._context_length:
            raise ContextFull(
                f"a prompt of {len(prompt_ids)} tokens leaves no room for a reply "
                f"in a context window of {self._context_length}"
            )
        return min(max_tokens, self._context_length - len(prompt_ids))

    async def _sample(
        self, prompt_ids: list[int], max_tokens: int, stops: list[str], sampling: dict[str, Any]
    ) -> _Sampled:
        sampled = _Sampled()
        while sampled.finish_reason == "length" and (room := max_tokens - len(sampled.ids)) > 0:
            asked = min(room, STOP_CHECK_TOKENS) if stops else room
            _, (ids,), (logprobs,), (finish,) = await self.server.tokens_and_logprobs_completion(
                prompt="",
                input_ids=prompt_ids + sampled.ids,
                n=1,
                max_tokens=asked,
                stop_token_ids=sorted(self._bridge.stop_ids),
                **sampling,
            )
            finish = finish if isinstance(finish, dict) else {"type": finish}
            sampled.ids += ids
            sampled.logprobs += logprobs
            sampled.versions += finish.get("policy_versions", [])
            sampled.finish_reason = "length" if finish["type"] == "length" else "stop"
            sampled.text = self._bridge.reply_text(sampled.ids)
            if any(stop in sampled.text for stop in stops):
                return self._cut_at_stop(sampled, stops, len(sampled.ids) - len(ids))
            if len(ids) < asked:
                break
        return sampled

    def _cut_at_stop(self, sampled: _Sampled, stops: list[str], checked: int) -> _Sampled:
        """Keeps the ids through the one that completes a stop string, and the text before it."""
        for end in range(checked + 1, len(sampled.ids) + 1):
            text = self._bridge.reply_text(sampled.ids[:end])
            if found := [text.index(stop) for stop in stops if stop in text]:
                break
        kept = (sampled.ids[:end], sampled.logprobs[:end], sampled.versions[:end])
        return _Sampled(*kept, text=text[: min(found)], finish_reason="stop")

    def _append(
        self,
        thread: _Thread,
        new_ids: list[int],
        sampled: _Sampled,
        conversation: list[Message],
        message: Message,
    ) -> None:
        node = thread.node
        if not node.tokens:
            self._threads.append(thread)
            self.current_nodes.append(node)
        # The last reply is taken again as the caller sent it back, ids of its calls included.
        settled = max(0, len(thread.messages) - 1)
        thread.messages[settled:] = copy.deepcopy([*conversation[settled:], message])
        thread.last_reply_ids = sampled.ids

        versions = node.metadata["policy_versions"]
        for position, version in enumerate(sampled.versions, len(node.tokens) + len(new_ids)):
            if not versions or versions[-1][1] != version:
                versions.append([position, version])
        node.tokens += new_ids + sampled.ids
        node.masked_tokens += [NOT_SAMPLED] * len(new_ids) + sampled.ids
        node.logprobs += [NO_LOGPROB] * len(new_ids) + sampled.logprobs
        node.full_text += self.tokenizer.decode(new_ids + sampled.ids)
        node.metadata.update(finish_reason=sampled.finish_reason, messages=thread.messages)

    def _response(self, choices: list[Any], prompt_tokens: int, sampled: int) -> ChatCompletion:
        return ChatCompletion.model_validate(
            {
                "id": f"chatcmpl-{uuid.uuid4().hex}",
                "object": "chat.completion",
                "created": int(time.time()),
                "model": self.server.config.model_name,
                "choices": choices,
                "usage": {
                    "prompt_tokens": prompt_tokens,
                    "completion_tokens": sampled,
                    "total_tokens": prompt_tokens + sampled,
                },
            }
        )


def _new_thread(tools: Tools | None, temperature: float) -> _Thread:
    metadata = {"temperature": temperature, "policy_versions": []}
    node = SequenceNode(full_text="", tokens=[], masked_tokens=[], logprobs=[], metadata=metadata)
    return _Thread(node, tools, temperature)


def _assistant_message(sampled: _Sampled, reply: Reply, may_call: bool) -> Message:
    message: Message = {"role": "assistant", "content": reply.content if may_call else sampled.text}
    if reply.reasoning:
        message["reasoning_content"] = reply.reasoning
    if may_call and reply.calls:
        message["tool_calls"] = [call.model_dump() for call in reply.calls]
    if may_call and reply.malformed:
        message["malformed_calls"] = [{"text": m.text, "reason": m.reason} for m in reply.malformed]
    return message
