"""An episode's view of the model, which keeps its tokens append-only.

The ids that the model sampled are never decoded and encoded again: each turn appends the new
messages' ids to them. A conversation that continues no earlier one starts a sequence of its own,
with its history masked, so every sampled token is trained on exactly once.
"""

import copy
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from atroposlib.envs.server_handling.managed_server import SequenceNode
from openai.types.chat import ChatCompletion

from environments.messages import Message, Tools, as_message, same_message
from environments.models.asked import DEFAULT_MAX_TOKENS as DEFAULT_MAX_TOKENS
from environments.models.asked import Asked
from environments.models.asked import logger as logger
from environments.models.reply_message import SampledMessage
from environments.models.routing import ROUTING, routing_mark
from environments.models.sampling import Completion
from environments.models.text_server import NO_LOGPROB as NO_LOGPROB
from environments.models.text_server import ContextFull as ContextFull
from environments.models.text_server import TextServer, new_node
from environments.thoughts import with_thought_once
from parsers import Reply, ToolCallParser, get_parser
from parsers.bridge import TemplateError, TokenBridge
from parsers.masks import NOT_SAMPLED as NOT_SAMPLED
from parsers.reasoning import EVERY_FAMILY

ReadReply = Callable[[str, Tools | None, bool], Awaitable[Reply]]
"""Takes a reply's text, the tools, and whether the prompt left a reasoning block open."""


class UnrenderableReply(ContextFull):
    """The template refuses what the policy wrote. Like a full context, that is a scored limit."""


def inline_reader(parser: ToolCallParser) -> ReadReply:
    async def read(text: str, tools: Tools | None, in_reasoning: bool) -> Reply:
        return parser.read(text, tools, in_reasoning=in_reasoning)

    return read


@dataclass(eq=False)
class _Sequence:
    """Holds a token sequence and the conversation that it encodes."""

    node: SequenceNode
    tools: Tools | None
    temperature: float
    messages: list[Message] = field(default_factory=list)
    last_reply_ids: list[int] = field(default_factory=list)
    busy: bool = False


class AppendOnlyServer(TextServer):
    """Adds conversations. A node's metadata also holds its `messages` and `turns`.

    `turns` lists [position, turn] where each reply starts. They count from 1, across all nodes.
    """

    repeats_thought = True
    """Whether a reply's `reasoning_content` also gives a thought that stands in its content."""

    def __init__(
        self,
        server: Any,
        tokenizer: Any,
        *,
        bridge: TokenBridge | None = None,
        read_reply: ReadReply | None = None,
        context_length: int | None = None,
        filters: Mapping[str, Any] | None = None,
        keeps_routing: bool = False,
    ) -> None:
        """`server` is a Sampler, or an Atropos server. `filters` has `top_p` and `top_k`."""
        super().__init__(server, tokenizer, bridge, context_length, filters, keeps_routing)
        self._read_reply = read_reply or inline_reader(get_parser("hermes"))
        self._sequences: list[_Sequence] = []
        self._turn = 0

    async def chat_completion(
        self,
        *,
        messages: Sequence[Any],
        tools: Tools | None = None,
        tool_choice: Any = None,
        **sampling: Any,
    ) -> ChatCompletion:
        """Beyond OpenAI's fields, a message may have `malformed_calls`."""
        conversation = [with_thought_once(as_message(message)) for message in messages]
        tools, asked = tools or None, Asked.of(sampling)
        temperature = asked.temperature
        sequence, new_ids = self._continue(conversation, tools, temperature)
        prompt_ids = sequence.node.tokens + new_ids

        sequence.busy, inherited = True, routing_mark(sequence.node.metadata.get(ROUTING))
        try:
            samples = await self._sample_all(sequence.node, prompt_ids, asked)
            open_tag = self._bridge.open_tag(prompt_ids)
            texts = [self._text(sampled, asked) for sampled in samples]
            replies = [await self._read_reply(text, tools, bool(open_tag)) for text in texts]
        finally:
            sequence.busy = False

        self._turn += 1
        choices: list[dict[str, Any]] = []
        for index, (sampled, text, reply) in enumerate(zip(samples, texts, replies, strict=True)):
            may_call = bool(tools) and tool_choice != "none"
            message = _assistant_message(text, reply, may_call, open_tag)
            if index > 0:
                sequence, new_ids = _new_sequence(tools, temperature), prompt_ids
                sequence.node.metadata |= inherited
            self._append(sequence, new_ids, sampled, conversation, message)
            called = "tool_calls" in message and sampled.ending == "stop"
            reason = "tool_calls" if called else sampled.ending
            choices.append({"index": index, "message": message, "finish_reason": reason})
            if stop := self._stop_string(sampled, asked):
                choices[-1]["stop_reason"] = stop
        response = self._response("chat.completion", choices, prompt_ids, samples)
        completion = ChatCompletion.model_validate(response)
        for choice, fields, reply in zip(completion.choices, choices, replies, strict=True):
            apart = fields["message"].get("reasoning_content")
            thought = reply.reasoning if self.repeats_thought else apart
            choice.message = SampledMessage.of(fields["message"], thought)
        return completion

    def count_tokens(self, messages: list[Message], tools: Tools | None, temperature: float) -> int:
        """The length of the prompt that `chat_completion` would sample from."""
        sequence, new_ids = self._continue(messages, tools or None, temperature)
        return len(sequence.node.tokens) + len(new_ids)

    def join_last_turns(self) -> None:
        """Makes the latest reply, such as a summary, a part of the turn before it."""
        self._turn -= 1
        for sequence in self._sequences:
            for mark in sequence.node.metadata.get("turns", ())[-1:]:
                mark[1] = min(mark[1], self._turn)

    def reset(self) -> None:
        super().reset()
        self._sequences.clear()
        self._turn = 0

    def save(self) -> list[dict[str, Any]]:
        """Returns the conversations so far as JSON values, which share lists with this server."""
        return [vars(sequence) | {"node": vars(sequence.node)} for sequence in self._sequences]

    def restore(self, saved: Sequence[dict[str, Any]]) -> None:
        for fields in saved:
            sequence = _Sequence(**fields | {"node": SequenceNode(**fields["node"])})
            sequence.node.metadata["messages"] = sequence.messages
            self._sequences.append(sequence)
            self._record(sequence.node)
            self._turn = max([self._turn, *(n for _, n in sequence.node.metadata.get("turns", ()))])

    def _continue(
        self, conversation: list[Message], tools: Tools | None, temperature: float
    ) -> tuple[_Sequence, list[int]]:
        """Returns the sequence that a conversation continues, or a new one, and the ids to add."""
        for sequence in reversed(self._sequences):
            known = len(sequence.messages)
            history, new_messages = conversation[:known], conversation[known:]
            if (
                not sequence.busy
                and (sequence.tools, sequence.temperature) == (tools, temperature)
                and new_messages
                and all(message["role"] != "assistant" for message in new_messages)
                and all(map(same_message, sequence.messages, history))
            ):
                # Some templates can only place a later system message at the very start.
                with suppress(TemplateError):
                    reply_ids = sequence.last_reply_ids
                    return sequence, self._bridge.extend(history, reply_ids, new_messages, tools)
        return _new_sequence(tools, temperature), self._start(conversation, tools)

    def _start(self, conversation: list[Message], tools: Tools | None) -> list[int]:
        try:
            return self._bridge.start(conversation, tools)
        except (ValueError, RecursionError) as error:
            if self._sequences and self._renders(_with_plain_replies(conversation), tools):
                raise UnrenderableReply(f"an earlier reply cannot be rendered: {error}") from error
            raise

    def _renders(self, conversation: list[Message], tools: Tools | None) -> bool:
        with suppress(ValueError):
            return bool(self._bridge.start(conversation, tools))
        return False

    def _append(
        self,
        sequence: _Sequence,
        new_ids: list[int],
        sampled: Completion,
        conversation: list[Message],
        message: Message,
    ) -> None:
        if not sequence.node.tokens:
            self._sequences.append(sequence)
        # The last reply is taken again as the caller sent it back, ids of its calls included.
        settled = max(0, len(sequence.messages) - 1)
        sequence.messages[settled:] = copy.deepcopy([*conversation[settled:], message])
        sequence.last_reply_ids = sampled.token_ids
        sequence.node.metadata["messages"] = sequence.messages
        start = len(sequence.node.tokens) + len(new_ids)
        sequence.node.metadata.setdefault("turns", []).append([start, self._turn])
        self._extend(sequence.node, new_ids, sampled)


def _new_sequence(tools: Tools | None, temperature: float) -> _Sequence:
    return _Sequence(new_node(temperature), tools, temperature)


def _with_plain_replies(conversation: list[Message]) -> list[Message]:
    """The same turns, with replies that any template takes: a word, or one call that is empty."""
    plain, dropped = [], set()
    for message in conversation:
        if message.get("role") != "assistant":
            if message.get("tool_call_id") not in dropped:
                plain.append(message)
        elif calls := message.get("tool_calls"):
            dropped = {call.get("id") for call in calls} - {calls[0].get("id"), None}
            call = {**calls[0], "function": {"name": "tool", "arguments": "{}"}}
            plain.append({"role": "assistant", "tool_calls": [call]})
        else:
            plain.append({"role": "assistant", "content": "Yes."})
    return plain


def _assistant_message(text: str, reply: Reply, may_call: bool, open_tag: str | None) -> Message:
    content = reply.content if may_call or reply.framed else text
    tags = (*EVERY_FAMILY, *EVERY_FAMILY.values())
    if open_tag and content and not any(tag in content for tag in tags):
        # The reply ended inside the prompt's thought, and would otherwise pass for an answer.
        content = open_tag + content
    message: Message = {"role": "assistant", "content": content}
    if reply.reasoning:  # A user's parser may have taken the thought out of the content.
        message = with_thought_once(message | {"reasoning_content": reply.reasoning})
    if may_call and reply.calls:
        message["tool_calls"] = [call.model_dump() for call in reply.calls]
    if may_call and reply.malformed:
        message["malformed_calls"] = [{"text": m.text, "reason": m.reason} for m in reply.malformed]
    return message
