"""Writes groups as one HTML page, which loads nothing and runs nothing.

Whatever a model or a tool wrote is escaped, and so stays text.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from statistics import fmean
from typing import Any

MAX_PAGE_CHARS = 50_000_000
MAX_MESSAGE_CHARS = 20_000

_HEAD = """\
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
summary { cursor: pointer; padding: .4rem 0; white-space: nowrap; overflow: hidden;
  text-overflow: ellipsis }
body > details { border-top: 1px solid #8884 }
details details { margin-left: 1.2rem }
section { margin: .5rem 0; padding: .3rem .8rem; border-left: 3px solid #888; background: #8881 }
.user { border-color: #38c } .assistant { border-color: #3a6 } .tool { border-color: #c83 }
h2 { margin: 0; font-size: .8rem; opacity: .7 }
pre { margin: .2rem 0; font-size: .85rem; white-space: pre-wrap; overflow-wrap: anywhere }
</style>
"""


def write_page(groups: Iterable[Mapping[str, Any]], path: Path) -> None:
    """Groups past MAX_PAGE_CHARS are counted and left out, so that a browser can open it."""
    unfinished = path.with_name(f".{path.name}.unfinished")
    size = left_out = 0
    with unfinished.open("w", encoding="utf-8", errors="replace") as page:
        page.write(f"{_HEAD}<title>{escape(path.stem)}</title>\n<h1>{escape(path.stem)}</h1>\n")
        for number, group in enumerate(groups, 1):
            if size < MAX_PAGE_CHARS:
                size += page.write("".join(_group(number, group)))
            else:
                left_out += 1
        if left_out:
            page.write(f"<p>{left_out} more groups are in the data file only.</p>\n")
    unfinished.replace(path)


def as_text(messages: Iterable[Mapping[str, Any]]) -> str:
    return "\n\n".join(f"[{label}]\n{text}" for m in messages for label, text in _parts(m))


def _group(number: int, group: Mapping[str, Any]) -> Iterator[str]:
    scores = group["scores"]
    conversations = group.get("messages") or [[]] * len(scores)
    conversations = [[{"content": c}] if isinstance(c, str) else c or [] for c in conversations]
    asked = next((m.get("content") for m in conversations[0] if m.get("role") == "user"), "")
    yield f"<details><summary><b>Group {number}</b> · mean score {fmean(scores):.3g} · "
    yield f"{escape(_text(asked)[:200])}</summary>\n"
    for row, (score, messages) in enumerate(zip(scores, conversations, strict=False), 1):
        yield "<details open>" if row == 1 else "<details>"
        yield f"<summary>Sequence {row} · score {score:g}</summary>\n"
        for message in messages:
            role = message.get("role")
            yield f"<section class={role if role in ('user', 'assistant', 'tool') else 'other'}>"
            for label, text in _parts(message):
                yield f"<h2>{escape(label)}</h2><pre>\n{escape(_shortened(text))}</pre>"
            yield "</section>\n"
        yield "</details>\n"
    yield "</details>\n"


def _parts(message: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    calls = message.get("tool_calls") or ()
    if reasoning := message.get("reasoning_content"):
        yield "reasoning", _text(reasoning)
    if message.get("content") or not calls:
        yield str(message.get("role", "text")), _text(message.get("content"))
    for call in calls:
        function = call.get("function") or call
        yield f"call to {function.get('name')}", _text(function.get("arguments"))


def _text(value: Any) -> str:
    if isinstance(value, str | None):
        return value or ""
    return json.dumps(value, ensure_ascii=False, default=str)


def _shortened(text: str) -> str:
    half, cut = MAX_MESSAGE_CHARS // 2, len(text) - MAX_MESSAGE_CHARS
    return text if cut <= 0 else f"{text[:half]}\n[{cut:,} characters left out]\n{text[-half:]}"
