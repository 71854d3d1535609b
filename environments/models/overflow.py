"""Reads the refusals with which servers say that a request has too many tokens.

No two word it alike. These wordings cover those that LiteLLM knows, and vLLM's and SGLang's.
"""

import re

_TOO_LONG = re.compile(
    r"maximum (context|model|prompt|input) (length|limit)|context_length_exceeded"
    r"|exceeds? (the )?(available )?context (limit|size|window)|than the model's context length"
    r"|(prompt|input)( is)? too long|prompt: length|too many input tokens"
    r"|input (token count|length|tokens|text length).{0,80}?exceed"
    r"|exceeds the maximum number of tokens|exceeded model token limit"
    r"|`inputs` (tokens \+ `max_new_tokens` must be|must have less than)"
    r"|current length is \d+ while limit is|reduce the length of the messages"
    # vLLM, for a reply limit above the window, and for a prompt that fills it exactly.
    r"|greater than max_model_len|max_tokens must be at least 1, got 0",
    re.IGNORECASE,
)
# These could also stand in a traceback, so they count only where the request is blamed.
_PERHAPS_TOO_LONG = re.compile(
    r"context[ _](length|window|size)|too many tokens|length limit exceeded|expected maxLength"
    r"|payload size exceeds|(request entity|payload|request_)\s?too[ _]large"
    r"|(content|arguments|text|input|prompt)': string too long"
    r"|^string too long\. expected a string with maximum length",
    re.IGNORECASE,
)
_ABOUT_THE_REPLY = re.compile(r"max_\w*tokens|completion|output|requested", re.IGNORECASE)

_WINDOW = (
    r"(?:context (?:length|window) (?:is|of) |context length \(|max_model_len=)(\d+)",
    r"exceed context limit: \d+ \+ \d+ > (\d+)",
    r"`max_new_tokens` must be <= (\d+)",
    r"token limit: (\d+)",
)
_PROMPT = (
    r"(\d+) (?:tokens from the input|in (?:the|your) (?:messages|prompt)|`inputs` tokens)",
    r"(?:has|contains) (\d+) input tokens",
    r"(?:resulted in|the input \()\s?(\d+) tokens",
    r"exceed context limit: (\d+) \+",
)
_TOTAL = (r"(?:requested:?|a total of)(?: about)? (\d+)(?! output|\d)",)
_LONGEST_REPLY = (
    r"supports at most (\d+) completion tokens",
    r"greater than max_model_len=(?:max_total_tokens=)?(\d+)",
    r"max_tokens: \d+ > (\d+), which is the maximum",
    r"max_(?:completion_)?tokens`? must be less than or equal to `?(\d+)",
    r"range of max_tokens (?:is|should be) \[1, (\d+)\]",
)


def is_overflow(status: int, text: str) -> bool:
    """A rate limit can speak of tokens too, and Groq sends one as a 413."""
    if status in (400, 413, 422):
        is_rate = re.search(r"tokens per (minute|day)|rate.limit", text, re.IGNORECASE)
        return not is_rate and bool(_TOO_LONG.search(text) or _PERHAPS_TOO_LONG.search(text))
    return status >= 500 and bool(_TOO_LONG.search(text))  # Gateways wrap a provider's 400.


def window_in(text: str) -> int | None:
    return _number(_WINDOW, text)


def longest_reply_in(text: str) -> int | None:
    """The highest reply limit that the server takes, whatever the prompt."""
    return _number(_LONGEST_REPLY, text)


def room_in(text: str, limit: int) -> int | None:
    """The tokens that are left for a reply, after `limit` was refused. None if it does not say."""
    window, prompt = window_in(text), _number(_PROMPT, text)
    if prompt is None and (total := _number(_TOTAL, text)):
        prompt = total - limit
    if window and prompt is not None:
        return window - prompt
    blames_the_prompt = "without any output" in text or not _ABOUT_THE_REPLY.search(text)
    return 0 if blames_the_prompt else None


def _number(patterns: tuple[str, ...], text: str) -> int | None:
    found = (re.search(pattern, text, re.IGNORECASE) for pattern in patterns)
    return next((int(match[1]) for match in found if match), None)
