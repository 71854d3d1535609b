"""An episode's view of the model, which keeps its tokens append-only.

The ids that the model sampled are never decoded and encoded again: each turn appends the new
messages' ids to them. A conversation that continues no earlier one starts a sequence of its own,
with its history masked, so every sampled token is trained on exactly once.
"""

import asyncio
import copy
import logging
import time
import uuid
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from atroposlib.envs.server_handling.managed_server import ManagedServer, SequenceNode
from openai.types import Completion as TextCompletion
from openai.types.chat import ChatCompletion

from environments.messages import Message, Tools, as_message, same_message
from environments.models.reply_message import SampledMessage
from environments.models.routing import ROUTING, as_piece, routed_tokens, routing_mark
from environments.models.sampling import Completion, Sampling, sample_atropos, sample_reply
from environments.thoughts import with_thought_once
from parsers import Reply, ToolCallParser, get_parser
from parsers.bridge import TemplateError, TokenBridge
from parsers.masks import NOT_SAMPLED
from parsers.reasoning import EVERY_FAMILY

logger = logging.getLogger(__name__)

NO_LOGPROB = 1.0
DEFAULT_MAX_TOKENS = 2048
_NOT_SAMPLING = ("split", "model", "timeout", "skip_reasoning", "chat_template_kwargs")

ReadReply = Callable[[str, Tools | None, bool], Awaitable[Reply]]
"""Takes a reply's text, the tools, and whether the prompt left a reasoning block open."""


class ContextFull(Exception):
    """The conversation leaves no room for a reply."""


class UnrenderableReply(ContextFull):
    """The template refuses what the policy wrote. Like a full context, that is a scored limit."""


def inline_reader(parser: ToolCallParser) -> ReadReply:
    async def read(text: str, tools: Tools | None, in_reasoning: bool) -> Reply:
        return parser.read(text, tools, in_reasoning=in_reasoning)

    return read


@dataclass(frozen=True)
class _Asked:
    """The sampling arguments that have an effect."""

    n: int
    temperature: float
    max_tokens: int
    stops: list[str]

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "_Asked":
        merged = {**arguments, **(arguments.get("extra_body") or {}), "extra_body": None}
        given = {name: value for name, value in merged.items() if value is not None}
        limits = [given.pop(f"max_{name}", 0) for name in ("completion_tokens", "new_tokens")]
        stop = given.pop("stop", ())
        asked = cls(
            given.pop("n", 1),
            given.pop("temperature", 1.0),
            given.pop("max_tokens", 0) or max(limits) or DEFAULT_MAX_TOKENS,
            [text for text in ([stop] if isinstance(stop, str) else stop) if text],
        )
        for name in given.keys() - _NOT_SAMPLING:
            _warn_of_ignored(name)
        return asked


@cache
def _warn_of_ignored(name: str) -> None:
    logger.warning(
        "%s is ignored: exact tokens come from the full distribution, by temperature alone.", name
    )


@dataclass(eq=False)
class _Sequence:
    """Holds a token sequence and the conversation that it encodes."""

    node: SequenceNode
    tools: Tools | None
    temperature: float
    messages: list[Message] = field(default_factory=list)
    last_reply_ids: list[int] = field(default_factory=list)
    busy: bool = False


class AppendOnlyServer(ManagedServer):
    """Each node's metadata holds its `messages`, `temperature` and `policy_versions`.

    `policy_versions` lists [position, version] wherever the version of the sampled tokens changes.
    With `keeps_routing`, the metadata also holds the experts that were chosen, as `routing`.
    """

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
        super().__init__(server, tokenizer=tokenizer)
        self._sample = getattr(server, "sample", None) or partial(sample_atropos, server)
        self._filters = filters or {}
        self._keeps_routing = keeps_routing
        self._bridge = bridge or TokenBridge(tokenizer)
        self._read_reply = read_reply or inline_reader(get_parser("hermes"))
        self._context_length = context_length
        self._sequences: list[_Sequence] = []
        self._texts: list[SequenceNode] = []
        """The nodes that a plain prompt may continue."""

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
        tools, asked = tools or None, _Asked.of(sampling)
        temperature = asked.temperature
        sequence, new_ids = self._continue(conversation, tools, temperature)
        prompt_ids = sequence.node.tokens + new_ids

        sequence.busy, inherited = True, routing_mark(sequence.node.metadata.get(ROUTING))
        try:
            samples = await self._sample_all(sequence.node, prompt_ids, asked)
            open_tag = self._bridge.open_tag(prompt_ids)
            texts = [self._text(sampled, asked.stops) for sampled in samples]
            replies = [await self._read_reply(text, tools, bool(open_tag)) for text in texts]
        finally:
            sequence.busy = False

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
        response = self._response("chat.completion", choices, prompt_ids, samples)
        completion = ChatCompletion.model_validate(response)
        for choice, fields, reply in zip(completion.choices, choices, replies, strict=True):
            choice.message = SampledMessage.of(fields["message"], reply.reasoning)
        return completion

    async def completion(self, *, prompt: str | list[int], **sampling: Any) -> TextCompletion:
        """A prompt that begins with the whole text of an earlier completion continues its node."""
        prompt_ids, samples = await self._complete(prompt, asked := _Asked.of(sampling))
        choices = [
            {"index": index, "text": self._text(reply, asked.stops), "finish_reason": reply.ending}
            for index, reply in enumerate(samples)
        ]
        return TextCompletion(**self._response("text_completion", choices, prompt_ids, samples))

    async def tokens_and_logprobs_completion(
        self, *, prompt: str = "", input_ids: list[int] | None = None, **sampling: Any
    ) -> tuple[list[int], list[list[int]], list[list[float]], list[str]]:
        prompt_ids, samples = await self._complete(input_ids or prompt, _Asked.of(sampling))
        endings: list[str] = [sampled.ending for sampled in samples]
        return prompt_ids, [s.token_ids for s in samples], [s.logprobs for s in samples], endings

    def reset(self) -> None:
        super().reset()
        self._sequences.clear()
        self._texts.clear()

    def save(self) -> list[dict[str, Any]]:
        """Returns the conversations so far as JSON values, which share lists with this server."""
        return [vars(sequence) | {"node": vars(sequence.node)} for sequence in self._sequences]

    def restore(self, saved: Sequence[dict[str, Any]]) -> None:
        for fields in saved:
            sequence = _Sequence(**fields | {"node": SequenceNode(**fields["node"])})
            sequence.node.metadata["messages"] = sequence.messages
            self._sequences.append(sequence)
            self.current_nodes.append(sequence.node)

    async def _complete(
        self, prompt: str | list[int], asked: _Asked
    ) -> tuple[list[int], list[Completion]]:
        node, new_ids = self._continue_text(prompt, asked.temperature)
        prompt_ids = node.tokens + new_ids
        inherited = routing_mark(node.metadata.get(ROUTING))
        samples = await self._sample_all(node, prompt_ids, asked)
        for index, sampled in enumerate(samples):
            if index > 0:
                node, new_ids = _new_node(asked.temperature), prompt_ids
                node.metadata |= inherited
            self._extend(node, new_ids, sampled)
            if isinstance(prompt, str):
                node.full_text = prompt + self.tokenizer.decode(sampled.token_ids)
                self._texts.append(node)
        return prompt_ids, samples

    def _continue_text(
        self, prompt: str | list[int], temperature: float
    ) -> tuple[SequenceNode, list[int]]:
        if not isinstance(prompt, str):
            if not all(isinstance(token, int) for token in prompt):
                raise ValueError("a prompt is one text or one list of token ids")
            return _new_node(temperature), list(prompt)
        for index, node in enumerate(self._texts):
            if prompt.startswith(node.full_text) and node.metadata["temperature"] == temperature:
                del self._texts[index]  # No other request may continue it meanwhile.
                rest = prompt[len(node.full_text) :]
                return node, self.tokenizer.encode(rest, add_special_tokens=False)
        ids = self.tokenizer.encode(prompt)
        # A prompt that came from the chat template already has its first token.
        doubled = ids[:2] == [self.tokenizer.bos_token_id] * 2
        return _new_node(temperature), ids[1:] if doubled else ids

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

    def _reply_budget(self, prompt_ids: list[int], max_tokens: int) -> int:
        if self._context_length is None:
            return max_tokens
        if len(prompt_ids) >= self._context_length:
            raise ContextFull(
                f"a prompt of {len(prompt_ids)} tokens leaves no room for a reply "
                f"in a context window of {self._context_length}"
            )
        return min(max_tokens, self._context_length - len(prompt_ids))

    async def _sample_all(
        self, node: SequenceNode, prompt_ids: list[int], asked: _Asked
    ) -> list[Completion]:
        def has_stop_string(ids: list[int]) -> bool:
            text = self._bridge.reply_text(ids)
            return any(stop in text for stop in asked.stops)

        budget = self._reply_budget(prompt_ids, asked.max_tokens)
        stop_ids = tuple(sorted(self._bridge.stop_ids))
        sampling = Sampling(budget, asked.temperature, stop_ids, **self._filters)
        if self._keeps_routing:
            sampling = replace(sampling, routing_from=routed_tokens(node.metadata.get(ROUTING, ())))
        request = self._sample, prompt_ids, sampling, has_stop_string if asked.stops else None
        return await asyncio.gather(*(sample_reply(*request) for _ in range(asked.n)))

    def _text(self, sampled: Completion, stops: list[str]) -> str:
        """A stop string stays in the reply's ids, but not in its text."""
        text = self._bridge.reply_text(sampled.token_ids)
        return text[: min((text.index(stop) for stop in stops if stop in text), default=None)]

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
        self._extend(sequence.node, new_ids, sampled)

    def _extend(self, node: SequenceNode, new_ids: list[int], sampled: Completion) -> None:
        if not node.tokens:
            self.current_nodes.append(node)
        versions = node.metadata["policy_versions"]
        for position, version in enumerate(sampled.versions, len(node.tokens) + len(new_ids)):
            if not versions or versions[-1][1] != version:
                versions.append([position, version])
        if sampled.routing is not None:
            node.metadata[ROUTING] = [*node.metadata.get(ROUTING, ()), as_piece(sampled.routing)]
        node.tokens += new_ids + sampled.token_ids
        node.masked_tokens += [NOT_SAMPLED] * len(new_ids) + sampled.token_ids
        node.logprobs += [NO_LOGPROB] * len(new_ids) + sampled.logprobs
        node.full_text += self.tokenizer.decode(new_ids + sampled.token_ids)
        node.metadata["finish_reason"] = sampled.ending

    def _response(
        self, kind: str, choices: list[Any], prompt_ids: list[int], samples: list[Completion]
    ) -> dict[str, Any]:
        sampled = sum(len(s.token_ids) for s in samples)
        return {
            "id": f"chatcmpl-{uuid.uuid4().hex}",
            "object": kind,
            "created": int(time.time()),
            "model": self.server.config.model_name,
            "choices": choices,
            "usage": {
                "prompt_tokens": len(prompt_ids),
                "completion_tokens": sampled,
                "total_tokens": len(prompt_ids) + sampled,
            },
        }


def _new_node(temperature: float) -> SequenceNode:
    metadata = {"temperature": temperature, "policy_versions": []}
    return SequenceNode(full_text="", tokens=[], masked_tokens=[], logprobs=[], metadata=metadata)


def _new_sequence(tools: Tools | None, temperature: float) -> _Sequence:
    return _Sequence(_new_node(temperature), tools, temperature)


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
