"""Tests a parser against a model: the model's template writes a call, and the parser reads it.

The call takes the way of a sampled reply. It is tokenised, ends at the first stop id, is decoded,
and is read with the knowledge of whether the prompt opened a thought.
"""

import json
from contextlib import suppress
from typing import Any

from parsers.bridge import TokenBridge
from parsers.detection import detect_parser
from parsers.registry import get_parser, list_parsers
from parsers.reply import Reply

_NAME = "look_up"
# No string has a quote, since some templates cannot escape one.
_ARGUMENTS = {"text": "two words", "count": 3, "tags": ["a", "b"], "range": {"from": 0.5}}
_SCHEMAS: dict[str, dict[str, Any]] = {
    "text": {"type": "string"},
    "count": {"type": "integer"},
    "tags": {"type": "array", "items": {"type": "string"}},
    "range": {"type": "object", "properties": {"from": {"type": "number"}}},
}
_PARAMETERS = {
    "type": "object",
    "properties": {key: {**schema, "description": key} for key, schema in _SCHEMAS.items()},
    "required": list(_SCHEMAS),
}
_TOOLS = [
    {
        "type": "function",
        "function": {"name": _NAME, "description": "Looks it up.", "parameters": _PARAMETERS},
    }
]


class RoundTrip:
    """Raises TemplateError if the template cannot write the call."""

    def __init__(self, bridge: TokenBridge) -> None:
        call = {"id": "a1b2c3d4e", "function": {"name": _NAME, "arguments": _ARGUMENTS}}
        prompt = bridge.start([{"role": "user", "content": "Look it up."}], _TOOLS)
        ids = bridge.write_reply(prompt, {"role": "assistant", "tool_calls": [call]}, _TOOLS)
        end = next(index for index, token in enumerate(ids) if token in bridge.stop_ids)
        self.text = bridge.reply_text(ids[: end + 1])
        self._in_reasoning = bridge.opens_reasoning(prompt)
        self._source = bridge.template_source

    def fault(self, parser: str) -> str | None:
        """What the parser does in place of reading the call back. None if it reads it."""
        try:
            reply = self._read(parser)
            calls = [(c.function.name, json.loads(c.function.arguments)) for c in reply.calls]
        except Exception as error:  # A user's own `read` may raise anything.
            return f"raises {type(error).__name__}: {error!s:.200}"
        if reply.malformed:
            return f"finds it malformed ({reply.malformed[0].reason.rstrip('.')})"
        if not calls:
            return "finds no call"
        return None if calls == [(_NAME, _ARGUMENTS)] else f"reads {calls!r:.200}"

    def best_parser(self) -> str | None:
        """Of those that read the call back, the one that leaves the least of it as content.

        Llama's parser, for one, finds a JSON call between any markers, and leaves those behind.
        """
        names = list_parsers()
        with suppress(ValueError):  # Among equals, the name that the template's family uses.
            names.insert(0, detect_parser(self._source))
        readers = (name for name in names if self.fault(name) is None)
        return min(readers, key=lambda name: len(self._read(name).content or ""), default=None)

    def _read(self, parser: str) -> Reply:
        return get_parser(parser).read(self.text, _TOOLS, in_reasoning=self._in_reasoning)
