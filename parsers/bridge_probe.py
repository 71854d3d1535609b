"""Learns how a chat template ends turns, by rendering conversations of secret words.

Nothing here knows a model family. What cannot be learnt is refused with the reason.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product, takewhile
from typing import Any

from parsers.bridge_template import ChatTemplate, Dialect, Message, TemplateError, in_dialect
from parsers.bridge_tokens import ControlTokens, secret_word

QUESTION, REPLY, _FOLLOW_UP, _SYSTEM, _THOUGHT, _TOOL = (secret_word() for _ in range(6))
ASKED: Message = {"role": "user", "content": QUESTION}
ANSWERED: Message = {"role": "assistant", "content": REPLY}
_ASKED_AGAIN: Message = {"role": "user", "content": _FOLLOW_UP}
_PARAMETERS = {
    "type": "object",
    "properties": {"text": {"type": "string", "description": "Any text."}},
    "required": ["text"],
}
_TOOLS: list[Message] = [
    {
        "type": "function",
        "function": {"name": "probe", "description": _TOOL, "parameters": _PARAMETERS},
    }
]


@dataclass(frozen=True)
class TurnEnd:
    """The token with which a template closes an assistant's turn when more messages follow."""

    token: str
    opens_next: bool  # It is the next message's header, so no other stop token can replace it.


@dataclass(frozen=True)
class ChatFormat:
    """How a template renders a conversation without tools."""

    end: TurnEnd
    stops: frozenset[str]  # The tokens with which a model ends an answer.
    turn_tokens: frozenset[str]  # The control tokens between one speaker's text and the next's.
    user_header: str | None  # The first of them after the end of a reply.
    moves_system: bool  # The system prompt goes to the last user message.
    reads_thinking: bool = False  # It takes a thought as `thinking`, and not `reasoning_content`.


@dataclass(frozen=True)
class CallFormat:
    """How a template renders tool calls and their results."""

    end: TurnEnd
    dialect: Dialect
    renders_calls: bool  # Otherwise calls are part of the reply's content.
    parallel: bool
    fewest_calls: int  # DeepSeek V3 closes a turn only after its second call.
    lists_tools: bool
    moves_tools: bool  # The tools go to the last user message.


def stand_in(calls: Sequence[tuple[str, str]], *, content: str = "") -> Message:
    """An assistant message with these (id, name) calls, whose last free text is REPLY."""
    tool_calls = [
        {"id": call_id, "function": {"name": name, "arguments": {"text": REPLY}}}
        for call_id, name in calls
    ]
    return {"role": "assistant", "content": content, "tool_calls": tool_calls}


def after_reply(text: str) -> str:
    _, found, tail = text.rpartition(REPLY)
    if not found:
        raise TemplateError("the chat template drops the assistant's messages")
    return tail


def probe_chat(template: ChatTemplate, tokens: ControlTokens, declared: set[str]) -> ChatFormat:
    """`declared` holds the end tokens that the tokenizer and the generation config name."""
    opening = template.render([ASKED])
    if QUESTION not in opening:
        raise TemplateError("the chat template drops user messages whose content is text")
    text = template.render([ASKED, ANSWERED, _ASKED_AGAIN])
    gap, found, prompt = after_reply(text).partition(_FOLLOW_UP)
    if not found:
        raise TemplateError("the chat template does not put a user message after the last reply")

    header = text.partition(REPLY)[0].rpartition(QUESTION)[2]
    ignores_prompt = opening == template.render([ASKED], prompt=False)
    if ignores_prompt and header.startswith(prompt) and header[len(prompt) :].strip():
        raise TemplateError("the chat template has no generation prompt")
    earlier = [ASKED, {"role": "assistant", "content": "Yes."}]
    later = template.render([*earlier, ASKED, ANSWERED, _ASKED_AGAIN])
    if after_reply(later) != after_reply(text):
        raise TemplateError("the chat template renders a turn differently as the history grows")

    close, stops = _answer_ends(template, tokens, declared, gap)
    before_question = tokens.pattern.findall(opening.partition(QUESTION)[0])
    after_end = tokens.pattern.findall(gap.partition(close)[2])
    try:
        system = {"role": "system", "content": _SYSTEM}
        moves_system = _SYSTEM in after_reply(
            template.render([system, ASKED, ANSWERED, _ASKED_AGAIN])
        )
    except TemplateError:  # It has no system role, and says so if one is used.
        moves_system = False
    return ChatFormat(
        end=TurnEnd(close, opens_next=before_question[-1:] == [close]),
        stops=stops,
        turn_tokens=frozenset(tokens.pattern.findall(gap + prompt)),
        user_header=after_end[0] if after_end else None,
        moves_system=moves_system,
        reads_thinking=_writes_thought(template, "thinking")
        and not _writes_thought(template, "reasoning_content"),
    )


def _writes_thought(template: ChatTemplate, key: str) -> bool:
    return _THOUGHT in template.render([ASKED, {**ANSWERED, key: _THOUGHT}], prompt=False)


def _answer_ends(
    template: ChatTemplate, tokens: ControlTokens, declared: set[str], gap: str
) -> tuple[str, frozenset[str]]:
    """The token that closes an answer in `gap`, and the tokens with which a model ends one."""
    last = after_reply(template.render([ASKED, ANSWERED], prompt=False))
    # A token that also parts reasoning from the answer would stop the model too early.
    reasoned = {**ANSWERED, "reasoning_content": _THOUGHT, "thinking": _THOUGHT}
    after_thought = template.render([ASKED, reasoned], prompt=False).partition(_THOUGHT)[2]
    inner = set(tokens.pattern.findall(after_thought.partition(REPLY)[0])) - declared

    closing = [t for t in tokens.pattern.findall(_shared_start(last, gap)) if t not in inner]
    if closing:
        close = next((token for token in closing if token in declared), closing[0])
        return close, frozenset([close])
    # GLM ends a turn with the next one's header; gpt-oss ends the last with a token of its own.
    following, final = tokens.pattern.match(gap.lstrip()), tokens.pattern.match(last.lstrip())
    stops = frozenset(match[0] for match in (following, final) if match) - inner
    if not following or not stops:
        raise TemplateError(
            "no end-of-turn token can be found among the tokenizer's control tokens: "
            f"the chat template follows a reply with {gap!r}"
        )
    return following[0], stops


def probe_calls(
    template: ChatTemplate, tokens: ControlTokens, chat: ChatFormat, declared: set[str]
) -> CallFormat:
    """Tries each dialect until one renders a call and then its result."""
    listed = template.render([ASKED], _TOOLS)
    lists_tools = _TOOL in listed or _TOOLS[0]["function"]["name"] in listed
    failures = []
    for content, short_ids, as_text, no_content in product(
        ("", REPLY), (False, True), (False, True), ("", None)
    ):
        if content and not lists_tools:
            break
        rounds = _ToolRounds(template, Dialect(as_text, no_content, short_ids), content)
        try:
            return _call_format(rounds, tokens, chat, declared, lists_tools)
        except TemplateError as error:
            failures.append(error)
    # A dialect that the template could run says more than one that made it raise.
    raise next((error for error in failures if error.__cause__ is None), failures[0])


@dataclass(frozen=True)
class _ToolRounds:
    """Renders made-up tool rounds in one dialect."""

    template: ChatTemplate
    dialect: Dialect
    content: str

    def render(self, calls: int, results: int, *, earlier: Sequence[Message] = ()) -> str:
        messages = in_dialect([ASKED, *earlier, *self.messages(calls, results)], self.dialect)
        return self.template.render(messages, _TOOLS, prompt=results > 0)

    def messages(self, calls: int, results: int, prefix: str = "call") -> list[Message]:
        reply = stand_in([(f"{prefix}_{n}", "probe") for n in range(calls)], content=self.content)
        outputs: list[dict[str, Any]] = [
            {"role": "tool", "tool_call_id": f"{prefix}_{n}", "content": _FOLLOW_UP}
            for n in range(results)
        ]
        return [reply, *outputs]

    def gap(self, calls: int) -> str:
        """The text between the last call's argument and the first result."""
        text = self.render(calls, calls)
        if _FOLLOW_UP not in text:
            raise TemplateError("the chat template drops tool results")
        if REPLY not in text:
            raise TemplateError("the chat template neither lists tools nor renders tool calls")
        if f"'{REPLY}'}}" in text and not self.dialect.arguments_as_text:
            raise TemplateError("the chat template prints arguments as Python objects")
        if after_reply(text).count(_FOLLOW_UP) != calls:
            raise TemplateError("the chat template does not put tool results after their calls")
        return after_reply(text).partition(_FOLLOW_UP)[0]


def _call_format(
    rounds: _ToolRounds,
    tokens: ControlTokens,
    chat: ChatFormat,
    declared: set[str],
    lists_tools: bool,
) -> CallFormat:
    gaps = {1: rounds.gap(1)}
    try:
        gaps[2] = rounds.gap(2)
    except TemplateError:
        if rounds.render(1, 2).count(_FOLLOW_UP) != 2:
            raise TemplateError("the chat template drops all but one tool result") from None

    stops = declared | chat.stops
    ends = [(n, t) for n, gap in gaps.items() for t in tokens.pattern.findall(gap) if t in stops]
    fewest_calls, end = ends[0] if ends else (1, _undeclared_call_end(rounds, tokens, gaps[1]))
    opens_next = end not in chat.stops and (
        chat.user_header is None or chat.user_header not in gaps[fewest_calls].partition(end)[2]
    )

    first = after_reply(rounds.render(1, 1))
    second = after_reply(rounds.render(1, 1, earlier=rounds.messages(1, 1, "earlier")))
    if re.findall(r"\d+", first) != re.findall(r"\d+", second):
        raise TemplateError("the chat template numbers tool results across the whole history")
    asked_again = rounds.template.render([ASKED, ANSWERED, _ASKED_AGAIN], _TOOLS)
    return CallFormat(
        end=TurnEnd(end, opens_next),
        dialect=rounds.dialect,
        renders_calls=not rounds.content,
        parallel=2 in gaps,
        fewest_calls=fewest_calls,
        lists_tools=lists_tools,
        moves_tools=_TOOL in after_reply(asked_again),
    )


def _undeclared_call_end(rounds: _ToolRounds, tokens: ControlTokens, gap: str) -> str:
    """The special token at the seam of a call and its result: the call's last, or the next."""
    seam = len(_shared_start(after_reply(rounds.render(1, 0)), gap))
    candidates = tokens.pattern.findall(gap[:seam])[-1:] + tokens.pattern.findall(gap[seam:])[:1]
    for token in candidates:
        if tokens.is_special(token):
            return str(token)
    raise TemplateError(
        f"no end-of-turn token can be found between a tool call and its result, in {gap!r}"
    )


def _shared_start(one: str, other: str) -> str:
    pairs = takewhile(lambda pair: pair[0] == pair[1], zip(one, other, strict=False))
    return "".join(character for character, _ in pairs)
