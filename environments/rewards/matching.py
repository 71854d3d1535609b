"""Says whether a reply gives an answer: exactly, somewhere in it, or as equal mathematics."""

import re
import threading
import unicodedata
from decimal import Decimal
from functools import lru_cache
from typing import Any

from parsers.reasoning import EVERY_FAMILY

_MARKED = re.compile(
    r"<answer>(?P<tag>.*?)</answer>"
    r"|\\boxed\{(?P<box>(?:[^{}]|\{[^{}]*\})*)\}"
    r"|(?:^|\s)####[ \t]*(?P<hashes>[^\n]+)\s*\Z",
    re.DOTALL,
)
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,2}(,\d{3})+|[1-9]\d*)(\.\d+)?(e[+-]\d{1,3})?")
_HAS_LATEX_DELIMITERS = re.compile(r"\$.+\$|\\boxed|\\\(|\\\[", re.DOTALL)


def exact(reply: str, answer: str) -> bool:
    """Compares, ignoring case, space and a final full stop. A marked final answer counts alone."""
    reply = _without_reasoning(reply)
    return any(_same(_plain(text), _plain(answer)) for text in (reply, _final_answer(reply)))


def contains(reply: str, answer: str) -> bool:
    """Matches whole words, so that 4 is not found in 42, in 4.5 or in -4."""
    wanted = _plain(answer)
    before = r"(?<![\d][.,])(?<!(?<!\w)-)" if wanted[:1].isdigit() else ""
    after = r"(?:\.0+)?(?![.,]?\d)" if wanted[-1:].isdigit() else ""
    # Scripts without spaces between their words have no boundaries to look for.
    start = r"(?<!\w)" if _is_spaced(wanted[:1]) else ""
    end = r"(?!\w)" if _is_spaced(wanted[-1:]) else ""
    pattern = f"{start}{before}{re.escape(wanted)}{end}{after}"
    return re.search(pattern, _plain(_without_reasoning(reply))) is not None


def math(reply: str, answer: str) -> bool:
    from math_verify import parse, verify

    reply = _without_reasoning(reply)
    if (final := _final_answer(reply)) != reply:
        reply = rf"$\boxed{{{final}}}$" if "$" not in final else final
    gold = _gold(answer)
    if not gold:
        raise ValueError(f"math-verify cannot read the answer {answer!r:.80}")
    seconds = _math_seconds()
    return bool(verify(gold, parse(reply, parsing_timeout=seconds), timeout_seconds=seconds))


@lru_cache(1024)
def _gold(answer: str) -> list[Any]:
    from math_verify import parse

    text = answer if _HAS_LATEX_DELIMITERS.search(answer) else rf"$\boxed{{{answer}}}$"
    return parse(text, parsing_timeout=_math_seconds())


def _math_seconds() -> Any:
    """math-verify times itself with a signal, which only the main thread can take."""
    return 10 if threading.current_thread() is threading.main_thread() else None


def _without_reasoning(reply: str) -> str:
    """Reasoning that was cut off holds no answer."""
    for opener, closer in EVERY_FAMILY.items():
        reply = reply.rpartition(closer)[2].partition(opener)[0]
    return reply


def _final_answer(reply: str) -> str:
    while marks := [match[str(match.lastgroup)] for match in _MARKED.finditer(reply)]:
        reply = marks[-1]
    return reply


def _plain(text: str) -> str:
    words = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return words.removesuffix(".").removesuffix("。") or words


def _same(first: str, second: str) -> bool:
    if _NUMBER.fullmatch(first) and _NUMBER.fullmatch(second):
        return Decimal(first.replace(",", "")) == Decimal(second.replace(",", ""))
    return first == second


def _is_spaced(letter: str) -> bool:
    return letter.isalnum() and unicodedata.east_asian_width(letter) != "W"
