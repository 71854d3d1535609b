"""Reads the sampling arguments of a request for exact tokens, and warns of the others."""

import logging
from dataclasses import dataclass
from functools import cache
from typing import Any

logger = logging.getLogger(__name__)

DEFAULT_MAX_TOKENS = 2048
_NOT_SAMPLING = ("split", "model", "timeout", "skip_reasoning", "chat_template_kwargs")
_NEUTRAL = {
    **dict.fromkeys(("top_p", "repetition_penalty"), 1),
    **dict.fromkeys(("min_p", "frequency_penalty", "presence_penalty"), 0),
    "top_k": -1,
}
"""At these values an argument changes nothing, so nothing is ignored."""


@dataclass(frozen=True)
class Asked:
    """The sampling arguments that have an effect."""

    n: int
    temperature: float
    max_tokens: int
    stops: list[str]
    stop_ids: frozenset[int]

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "Asked":
        merged = {**arguments, **(arguments.get("extra_body") or {}), "extra_body": None}
        given = {name: value for name, value in merged.items() if value is not None}
        limits = [given.pop(f"max_{name}", 0) for name in ("completion_tokens", "new_tokens")]
        texts, ids = split_stops(given.pop("stop", ()))
        asked = cls(
            given.pop("n", 1),
            given.pop("temperature", 1.0),
            given.pop("max_tokens", 0) or max(limits) or DEFAULT_MAX_TOKENS,
            texts,
            frozenset((*ids, *given.pop("stop_token_ids", ()))),
        )
        for name in given.keys() - _NOT_SAMPLING:
            if given[name] != _NEUTRAL.get(name):
                _warn_of_ignored(name)
        return asked


def split_stops(stop: Any) -> tuple[list[str], list[int]]:
    """Atropos's environments put token ids among the strings of `stop`."""
    stops = [stop] if isinstance(stop, str | int) else [s for s in stop if s is not None]
    texts = [each for each in stops if isinstance(each, str)]
    return list(filter(None, texts)), [int(each) for each in stops if not isinstance(each, str)]


@cache
def _warn_of_ignored(name: str) -> None:
    logger.warning(
        "%s is ignored: exact tokens come from the full distribution, by temperature alone.", name
    )
