"""Writes an assistant message as the text that a model would sample for it.

Rendering the message whole would not do: templates drop thoughts, or content beside calls, and
the generation prompt may already hold the start of the reply. So each part is written by itself.
"""

import logging
import re
from collections.abc import Sequence

from parsers import bridge_probe as probe
from parsers.bridge_template import ChatTemplate, Message, TemplateError, Tools, in_dialect
from parsers.bridge_tokens import secret_word
from parsers.reasoning import EVERY_FAMILY, GEMMA, any_of

logger = logging.getLogger(__name__)

_THOUGHT = secret_word()
_GO_ON: Message = {"role": "user", "content": "Go on."}
_TAGS = (*EVERY_FAMILY, *EVERY_FAMILY.values())
_TAG = re.compile(any_of(_TAGS))


class ReplyWriter:
    def __init__(self, template: ChatTemplate) -> None:
        self._template = template
        prompt = self._after_question([], prompt=True)
        self._usual_tag, self._warned = _last_tag(prompt), False
        plain = self._after_question([probe.ANSWERED]).partition(probe.REPLY)[0]
        self._no_thought = plain.removeprefix(prompt) if plain.startswith(prompt) else ""
        """What stands between the prompt and an answer without a thought."""

        reasoned = {**probe.ANSWERED, "reasoning_content": _THOUGHT, "thinking": _THOUGHT}
        before, found, after = self._after_question([reasoned]).partition(_THOUGHT)
        self._opening, self._closing = "<think>\n", "\n</think>\n\n"
        opener, closer = next(iter(GEMMA.items()))
        if closer in template.source:  # Most of Gemma 4's write a thought only before calls.
            self._opening, self._closing = f"{opener}\n", f"\n{closer}"
        elif found:
            self._opening = before.removeprefix(prompt) if before.startswith(prompt) else ""
            self._closing = after.partition(probe.REPLY)[0]

    def words(self, reply: Message, prompt_tail: str) -> str:
        """The thought and the content. A thought within the content stays as it is written."""
        content, thought = reply["content"] or "", reply.get("reasoning_content", "").strip()
        last_tag = _last_tag(prompt_tail)
        if not thought and _TAG.search(content):
            if last_tag in EVERY_FAMILY and content.lstrip().startswith(last_tag):
                return content.lstrip().removeprefix(last_tag).lstrip("\n")
            return content
        if last_tag in EVERY_FAMILY:
            return thought + self._closing + content
        if thought and not last_tag:
            return (self._opening or "<think>") + thought + self._closing + content
        if thought and not self._warned:
            self._warned = True
            logger.warning("The prompt turns reasoning off, so the replies' thoughts are left out.")
        return self._no_thought + content if last_tag == self._usual_tag else content

    def turn_of_calls(
        self, reply: Message, prompt_tail: str, tools: Tools, form: probe.CallFormat
    ) -> str:
        """The words and then the calls, up to the token that ends the turn."""
        if not form.renders_calls:
            raise TemplateError(
                "the chat template does not write tool calls, so write them out in the content"
            )
        # Nemotron's template takes a last turn for the start of a reply, and leaves out its calls.
        last = in_dialect([probe.stand_in([("call", "probe")])], form.dialect)
        then = [] if probe.REPLY in self._after_question(last, tools) else [_GO_ON]

        def written(calls: Sequence[Message]) -> str:
            bare = {"role": "assistant", "tool_calls": calls}
            return self._after_question(in_dialect([bare, *then], form.dialect), tools)

        calls = reply["tool_calls"]
        text = written(calls)
        if len(calls) > 1 and text == written(calls[:1]):
            raise TemplateError("the chat template writes only the first call of a turn")
        header = self._after_question([probe.ANSWERED, *then], tools).partition(probe.REPLY)[0]
        if not text.startswith(header):
            return self._whole_turn(reply, tools, form)
        text = text.removeprefix(header).partition(form.end.token)[0]
        if len(calls) < form.fewest_calls:
            one, enough = (self._end_of_calls(n, tools, form) for n in (1, form.fewest_calls))
            text += enough.removeprefix(one)
        gap = self._gap(tools, form) if reply["content"] else ""
        return self.words(reply, prompt_tail) + gap + text

    def _whole_turn(self, reply: Message, tools: Tools, form: probe.CallFormat) -> str:
        """Where calls have a header of their own, only the template can join the parts."""
        thought = reply.get("reasoning_content", "").strip()
        said = {**reply, "thinking": thought} if thought else reply
        prompt = self._after_question([], tools, prompt=True)
        text = self._after_question([said], tools)
        words = (thought, (reply["content"] or "").strip())
        if not (text.startswith(prompt) and all(part in text for part in words)):
            raise TemplateError(
                "the chat template opens a turn of calls unlike an answer, or drops its words, so "
                "write the calls out in the content"
            )
        return text.removeprefix(prompt).partition(form.end.token)[0]

    def _gap(self, tools: Tools, form: probe.CallFormat) -> str:
        """The white space that the template adds before calls when they follow content."""
        spoken, silent = (
            self._after_question(
                in_dialect([probe.stand_in([("call", "probe")], content=text)], form.dialect), tools
            )
            for text in (_THOUGHT, "")
        )
        before, _, after = spoken.partition(_THOUGHT)
        gap = after.removesuffix(silent.removeprefix(before))
        return gap if gap.isspace() else ""

    def _end_of_calls(self, count: int, tools: Tools, form: probe.CallFormat) -> str:
        messages = in_dialect([probe.stand_in([("call", "probe")] * count)], form.dialect)
        return probe.after_reply(self._after_question(messages, tools)).partition(form.end.token)[0]

    def _after_question(
        self, replies: Sequence[Message], tools: Tools = None, *, prompt: bool = False
    ) -> str:
        text = self._template.render([probe.ASKED, *replies], tools, prompt=prompt)
        return text.partition(probe.QUESTION)[2]


def _last_tag(prompt: str) -> str:
    """The reasoning tag with which a prompt ends, or nothing."""
    return next((tag for tag in _TAGS if prompt.rstrip().endswith(tag)), "")
