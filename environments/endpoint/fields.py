"""What the requests of all APIs share. A field has an effect, or is refused, or is warned of."""

import logging
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, model_validator

from parsers.media import ONLY_TEXT

log = logging.getLogger(__name__)

MAX_WARNINGS = 100
_LABELS = {
    "model", "user", "metadata", "client_metadata", "safety_identifier", "service_tier", "store",
    "include", "stream_options", "cache_control", "prompt_cache_key", "prompt_cache_retention",
}  # fmt: skip
"""These say who asks, or how a vendor should bill and cache. No reply depends on them."""
_TEXT_PARTS = ("text", "input_text", "output_text", "summary_text", "reasoning_text")
_warned: set[str] = set()


class Request(BaseModel, extra="allow"):
    unsupported: ClassVar[tuple[str, ...]] = ()
    """The fields without which a request would mean something else."""

    stream: bool | None = None

    @model_validator(mode="after")
    def _account_for_other_fields(self) -> Self:
        for name, value in (self.model_extra or {}).items():
            if value and name in self.unsupported:
                raise ValueError(f"`{name}` is not supported. Leave it out")
            is_default = value is None or (name, value) == ("parallel_tool_calls", True)
            if not is_default and name not in _LABELS:
                warn_of_ignored(name)
        return self


def warn_of_ignored(name: str) -> None:
    if name not in _warned and len(_warned) < MAX_WARNINGS:
        _warned.add(name)
        log.warning(f"The agent's {name!r:.80} has no effect. See docs/guides/own-agent.md.")


def _joined(parts: Any) -> Any:
    if not isinstance(parts, list):
        return "" if parts is None else parts
    for part in parts:
        kind = part.get("type") if isinstance(part, dict) else type(part).__name__
        if kind not in _TEXT_PARTS or not isinstance(part.get("text"), str):
            raise ValueError(f"a part of type {kind!r:.80} holds no text. {ONLY_TEXT}")
    return "\n".join(part["text"] for part in parts)


Text = Annotated[str, BeforeValidator(_joined)]
"""A string, or a list of text parts."""
