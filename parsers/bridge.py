"""Keeps episodes append-only on any chat template.

Sampled ids are never decoded and encoded again. New messages are rendered after a short stand-in
for the history, and only what follows the stand-in's reply is tokenised. So templates that rewrite
earlier turns do no harm, and a turn costs the same however long the episode is.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import takewhile
from typing import Any

from parsers import bridge_probe as probe
from parsers.bridge_replies import ReplyWriter
from parsers.bridge_template import (
    ChatTemplate,
    Dialect,
    Message,
    TemplateError,
    Tools,
    in_dialect,
    name_of,
)
from parsers.bridge_tokens import ControlTokens, any_of, secret_word
from parsers.reasoning import EVERY_FAMILY

__all__ = ["TemplateError", "TokenBridge"]

logger = logging.getLogger(__name__)

_SYSTEM_ROLES = ("system", "developer")
TAIL_TOKENS = 32  # Enough for the longest tag spelled byte by byte, and the space after it.

PLAIN_TOKENIZER: dict[str, Any] = {"trust_remote_code": False, "mistral_format": False}
"""Options of AutoTokenizer. Mistral's own tokenizer, its default, has no template to bridge."""


class TokenBridge:
    """Gives the ids that open an episode, and the ids between one sampled reply and the next.

    `stop_ids` are the end tokens of the model's generation config; `template_kwargs` go to the
    template on every render. Raises TemplateError, with the reason, if it cannot be bridged.
    """

    def __init__(
        self,
        tokenizer: Any,
        *,
        stop_ids: Iterable[int] = (),
        template_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._template = ChatTemplate(tokenizer, template_kwargs or {})
        if not hasattr(tokenizer, "backend_tokenizer"):
            raise TemplateError(f"{type(tokenizer).__name__} is not a fast tokenizer")
        self._backend = tokenizer.backend_tokenizer
        self._tokens = tokens = ControlTokens(tokenizer, self._template.source)

        declared_ids = {*stop_ids, tokenizer.eos_token_id} - {None}
        stops = {text for text, token_id in tokens.ids.items() if token_id in declared_ids}
        self._chat = probe.probe_chat(self._template, tokens, stops)
        self._calls: probe.CallFormat | None = None
        self._why_no_tools = ""
        try:
            self._calls = probe.probe_calls(self._template, tokens, self._chat, stops)
            stops.add(self._calls.end.token)
        except TemplateError as error:
            self._why_no_tools = str(error)
        stops |= self._chat.stops

        #: Every id at which the engine must end a turn.
        self.stop_ids: frozenset[int] = frozenset(declared_ids | {tokens.ids[t] for t in stops})
        self._dialect = self._calls.dialect if self._calls else Dialect()
        self._ends = [self._chat.end, *([self._calls.end] if self._calls else [])]
        self._end_pattern = any_of(end.token for end in self._ends)
        self._turn_pattern = any_of(
            (stops | self._chat.turn_tokens) - {*EVERY_FAMILY, *EVERY_FAMILY.values()}
        )
        self._latest_tools: tuple[str, Tools] = "", None

    @property
    def template_source(self) -> str:
        return self._template.source

    @property
    def writes_calls(self) -> bool:
        """Whether the template renders a message's `tool_calls`, and their results."""
        return self._calls is not None and self._calls.renders_calls

    def check_tools(self, tools: Tools) -> None:
        """Raises TemplateError if the template cannot carry an episode with these tools."""
        if not tools:
            return
        calls = self._call_format()
        self._template.render([probe.ASKED], tools)
        if not calls.lists_tools:
            logger.warning(
                "The chat template renders tool calls but does not list the tools: "
                "the model knows only what the system prompt says about them."
            )

    def start(self, messages: Sequence[Message], tools: Tools) -> list[int]:
        """The opening conversation, through the generation prompt."""
        if not messages:
            raise ValueError("an episode must open with at least one message")
        # Schemas are slow to guard, and most episodes bring those of the one before.
        known, guarded = self._latest_tools
        if (text := repr(tools)) != known:
            guarded = self._tokens.hide(tools, self._turn_pattern)
            self._latest_tools = text, guarded
        return self._tokens.encode(self._render([], messages, guarded))

    def extend(
        self,
        history: Sequence[Message],
        reply_ids: Sequence[int],
        new_messages: Sequence[Message],
        tools: Tools,
    ) -> list[int]:
        """The ids to append after `reply_ids`, through the next generation prompt.

        `history` ends with the assistant message that was sampled as `reply_ids`.
        """
        if not history or history[-1].get("role") != "assistant":
            raise ValueError("the history must end with the assistant message that was sampled")
        if not new_messages:
            raise ValueError("there must be a new message between two replies")
        results = [message for message in new_messages if message.get("role") == "tool"]
        reply = self._stand_in(history[-1], results) if results else probe.ANSWERED
        # The system prompt and the tools can steer the generation prompt, so they are rendered,
        # unless the template would then write them a second time.
        system = takewhile(lambda message: message.get("role") in _SYSTEM_ROLES, history)
        context = [*(() if self._chat.moves_system else system), probe.ASKED, reply]
        if self._calls and self._calls.moves_tools:
            tools = None
        tail = self._render(context, new_messages, tools)

        close = self._end_pattern.search(tail)
        if not close:
            raise TemplateError("the chat template does not end the reply before these messages")
        last = reply_ids[-1] if len(reply_ids) else None
        if last not in self.stop_ids:
            # After a stand-in call, the text before the close is that call's own punctuation.
            return self._tokens.encode_continuation(tail[close.start() if results else 0 :])
        # Encoded with the close, so that what follows is tokenised as in the whole text.
        ids = self._tokens.encode(tail[close.start() :])
        is_header = any(end.opens_next for end in self._ends if end.token == close[0])
        return ids if is_header and last != ids[0] else ids[1:]

    def reply_text(self, reply_ids: Sequence[int]) -> str:
        """The text for the parser: format tokens kept, the final stop token removed."""
        stopped = len(reply_ids) > 0 and reply_ids[-1] in self.stop_ids
        return self._decode(reply_ids[:-1] if stopped else reply_ids)

    def opens_reasoning(self, prompt_ids: Sequence[int]) -> bool:
        """Whether the generation prompt has opened a reasoning block for the model."""
        return self.open_tag(prompt_ids) is not None

    def open_tag(self, prompt_ids: Sequence[int]) -> str | None:
        """The tag with which the generation prompt has opened a reasoning block, if it has."""
        tail = self._decode(prompt_ids[-TAIL_TOKENS:]).rstrip()
        return next((tag for tag in EVERY_FAMILY if tail.endswith(tag)), None)

    def write_reply(
        self, prompt_ids: Sequence[int], reply: Message, tools: Tools, *, calls_tools: bool = False
    ) -> list[int]:
        """The ids that a model would sample after this prompt to give `reply`, its stop id too.

        `calls_tools` says that results follow, for a reply with its calls written in its content.
        """
        (message,) = map(self._guard, in_dialect([reply], self._dialect))
        tail = self._decode(prompt_ids[-TAIL_TOKENS:])
        if "tool_calls" in message:
            text = self._writer.turn_of_calls(message, tail, tools, self._call_format())
        else:
            text = self._writer.words(message, tail)
        end = self._chat.end.token
        end = end if end in self._chat.stops else min(self._chat.stops)
        if self._calls and (calls_tools or "tool_calls" in message):
            end = self._calls.end.token
        return [*self._tokens.encode_continuation(text), self._tokens.ids[end]]

    @cached_property
    def _writer(self) -> ReplyWriter:
        return ReplyWriter(self._template)

    def _decode(self, ids: Sequence[int]) -> str:
        return str(self._backend.decode(list(ids), skip_special_tokens=False))

    def _call_format(self) -> probe.CallFormat:
        if self._calls is None:
            raise TemplateError(f"this model cannot use tools: {self._why_no_tools}")
        return self._calls

    def _stand_in(self, reply: Message, results: Sequence[Message]) -> Message:
        """The reply without its text. Templates label results with their calls' ids and names."""
        form = self._call_format()
        calls = [(call.get("id", ""), name_of(call)) for call in reply.get("tool_calls") or ()] or [
            (result.get("tool_call_id", ""), result.get("name", "tool")) for result in results
        ]
        if len(calls) < form.fewest_calls:
            calls *= form.fewest_calls
        return probe.stand_in(
            calls if form.parallel else calls[:1], content="" if form.renders_calls else probe.REPLY
        )

    def _render(self, context: Sequence[Message], new: Sequence[Message], tools: Tools) -> str:
        """What the template writes after the context's reply; with no context, all of it."""

        def render(messages: Sequence[Message]) -> str:
            text = self._template.render(messages, tools)
            return probe.after_reply(text) if context else text

        messages = [self._guard(m) for m in in_dialect([*context, *new], self._dialect)]
        if self._chat.reads_thinking:
            messages = list(map(_with_thinking, messages))
        text = render(messages)
        # Content can be absent because the template encodes it. A secret word settles the doubt.
        doubted = {
            index: secret_word()
            for index, message in enumerate(messages)
            if index >= len(context)
            and message["role"] != "assistant"
            and (message["content"] or "").strip() not in text
        }
        if doubted:
            marked = render(
                [
                    {**m, "content": doubted[i]} if i in doubted else m
                    for i, m in enumerate(messages)
                ]
            )
            for index, word in doubted.items():
                if word not in marked:
                    raise TemplateError(
                        f"the chat template drops or moves message {index - len(context) + 1} "
                        f"of {len(new)}, whose role is {messages[index]['role']!r}"
                    )
        return text

    def _guard(self, message: Message) -> Message:
        """System and assistant text may use format tokens, but no message may end its own turn."""
        if message["role"] not in (*_SYSTEM_ROLES, "assistant"):
            return dict(self._tokens.hide(message, self._tokens.pattern))
        guarded = dict(self._tokens.hide(message, self._turn_pattern))
        for call in guarded.get("tool_calls", ()):  # These come back in the results' headers.
            call["id"] = self._tokens.hide(call["id"], self._tokens.pattern)
            function = call["function"]
            function["name"] = self._tokens.hide(function["name"], self._tokens.pattern)
        return guarded


def _with_thinking(message: Message) -> Message:
    # Before a call, gpt-oss's template refuses to have both a thought and content.
    is_taken = message.get("tool_calls") and message["content"]
    thought = message.get("reasoning_content")
    return {"thinking": thought, **message} if thought and not is_taken else message
