"""The formats that write JSON arguments after a marker."""

import re
import secrets
import string
from typing import ClassVar

from parsers.cursor import Cursor, Unreadable, checked_arguments, checked_name
from parsers.reasoning import THINK, Tags
from parsers.registry import register_parser
from parsers.scanner import Call, Draft, Scanner


def _call_from_object(value: object) -> Call:
    if not isinstance(value, dict):
        raise Unreadable('A call must be a JSON object with "name" and "arguments".')
    return Call(checked_name(value.get("name")), checked_arguments(value.get("arguments")))


@register_parser("hermes")
@register_parser("qwen")
class Hermes(Scanner):
    opener = "<tool_call>"
    closer = "</tool_call>"

    def read_call(self, cursor: Cursor) -> Call:
        return _call_from_object(cursor.value())


@register_parser("longcat")
class LongCat(Hermes):
    opener = "<longcat_tool_call>"
    closer = "</longcat_tool_call>"
    reasoning_tags: ClassVar[Tags] = {**THINK, "<longcat_think>": "</longcat_think>"}


@register_parser("nemotron_json")
class NemotronJson(Hermes):
    opener = "<TOOLCALL>"
    closer = "</TOOLCALL>"

    def read_calls(self, cursor: Cursor) -> list[Call]:
        if not (isinstance(calls := cursor.value(), list) and calls):
            raise Unreadable("The calls must be a JSON array of at least one.")
        return list(map(_call_from_object, calls))


@register_parser("deepseek_v3_1")
@register_parser("deepseek_v31")
class DeepSeekV31(Scanner):
    section = ("<｜tool▁calls▁begin｜>", "<｜tool▁calls▁end｜>")
    opener = "<｜tool▁call▁begin｜>"
    separator = "<｜tool▁sep｜>"
    closer = "<｜tool▁call▁end｜>"

    def read_call(self, cursor: Cursor) -> Call:
        name = cursor.name()
        cursor.expect(self.separator)
        return Call(name, checked_arguments(cursor.value()))


@register_parser("deepseek_v3")
class DeepSeekV3(DeepSeekV31):
    def read_call(self, cursor: Cursor) -> Call:
        cursor.expect("function")
        cursor.expect(self.separator)
        name = cursor.name()
        cursor.expect("```json")
        arguments = checked_arguments(cursor.value())
        cursor.expect("```")
        return Call(name, arguments)


@register_parser("kimi_k2")
class KimiK2(Scanner):
    section = ("<|tool_calls_section_begin|>", "<|tool_calls_section_end|>")
    opener = "<|tool_call_begin|>"
    separator = "<|tool_call_argument_begin|>"
    closer = "<|tool_call_end|>"
    _index = re.compile(r"[0-9]++")

    def read_call(self, cursor: Cursor) -> Call:
        prefix = "functions." if cursor.accept("functions.") else ""
        name = cursor.name()
        if not (cursor.accept(":") and (index := cursor.take(self._index))):
            raise Unreadable("A call's id must have the form functions.NAME:INDEX.")
        cursor.expect(self.separator)
        return Call(name, checked_arguments(cursor.value()), f"{prefix}{name}:{index}")

    def new_id(self, call: Call) -> str:
        # The template writes the id in place of the name, so it has to keep this form.
        return f"functions.{call.name}:{secrets.randbelow(10**9)}"


@register_parser("mistral")
class Mistral(Scanner):
    opener = "[TOOL_CALLS]"
    reasoning_tags: ClassVar[Tags] = {**THINK, "[THINK]": "[/THINK]"}
    _written_id = re.compile(r"\s*+[^\s\[\]{}<>]*+")
    _valid_id = re.compile(r"[A-Za-z0-9]{9}")  # The chat template refuses any other.

    def attempt(self, cursor: Cursor, start: int, draft: Draft) -> None:
        if not cursor.sees("[") or cursor.sees("[ARGS]") or cursor.sees("[CALL_ID]"):
            super().attempt(cursor, start, draft)
            return
        try:
            cursor.position = cursor.skip_json() + 1
        except Unreadable as error:
            self.abandon(cursor, start, draft, error)
            return
        while not cursor.accept("]"):
            self._read_element(cursor, draft)
            cursor.accept(",")

    def read_call(self, cursor: Cursor) -> Call:
        name, call_id = cursor.name(), None
        if cursor.accept("[CALL_ID]"):
            call_id = self._kept(cursor.take(self._written_id).strip())
            cursor.expect("[ARGS]")
        elif not cursor.sees("{"):
            cursor.expect("[ARGS]")
        return Call(name, checked_arguments(cursor.value()), call_id)

    def new_id(self, call: Call) -> str:
        alphabet = string.ascii_letters + string.digits
        return "".join(alphabet[byte % len(alphabet)] for byte in secrets.token_bytes(9))

    def _read_element(self, cursor: Cursor, draft: Draft) -> None:
        """Reads one element of an array that is known to be valid JSON."""
        start = cursor.position
        try:
            element = cursor.value()
            call = _call_from_object(element)
        except Unreadable as error:
            draft.reject(cursor.text[start : cursor.position], error)
        else:
            draft.calls.append(call._replace(id=self._kept(element.get("id"))))

    def _kept(self, call_id: object) -> str | None:
        return call_id if isinstance(call_id, str) and self._valid_id.fullmatch(call_id) else None
