"""Writes a page's accessibility tree as indented lines, with a ref on whatever takes input."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urljoin

from environments.tools.web.text import clip

MAX_SNAPSHOT_CHARS = 8_000
MAX_LINE_CHARS = 4_000

_INTERACTIVE = {
    *("link", "button", "textbox", "searchbox", "checkbox", "radio", "combobox", "listbox"),
    *("option", "menuitem", "menuitemcheckbox", "menuitemradio", "slider", "spinbutton"),
    *("switch", "tab", "treeitem"),
}
_WRAPPERS = {"generic", "group", "list", "rowgroup", "paragraph"}
_STATES = ("checked", "disabled", "expanded", "invalid", "level", "pressed", "required", "selected")
_MAX_INDENT = 12
_ABOVE = "[The page goes on above. Scroll up to see it.]"
_BELOW = "[The page goes on below. Scroll down to see it.]"


@dataclass(frozen=True)
class Line:
    text: str
    ref: str | None
    x: float
    y: float
    """Of the top left corner, in the window."""


@dataclass(frozen=True)
class _Frame:
    base_url: str
    x: float
    y: float


def render(tree: list[Any], full: bool, base_url: str) -> dict[str, Any]:
    """A page that does not fit is shown from where it is scrolled to."""
    lines = lines_of(tree, full, base_url)
    texts = [line.text for line in lines]
    if sum(len(text) + 1 for text in texts) > MAX_SNAPSHOT_CHARS:
        texts = _in_view(lines)
    return {"snapshot": "\n".join(texts), "element_count": sum(bool(line.ref) for line in lines)}


def _in_view(lines: list[Line]) -> list[str]:
    # The last line above the window may reach into it.
    above = [i for i, line in enumerate(lines) if line.y < 0]
    hidden = set(above[:-1])
    texts = [_ABOVE] if hidden else []
    room = MAX_SNAPSHOT_CHARS - len(_ABOVE) - len(_BELOW) - 1
    for i, line in enumerate(lines):
        if i not in hidden:
            room -= len(line.text) + 1
            if room < 0:
                return [*texts, _BELOW]
            texts.append(line.text)
    return texts


def lines_of(tree: list[Any], full: bool = False, base_url: str = "") -> list[Line]:
    lines = []
    pending = [(node, 0, _Frame(base_url, 0, 0)) for node in reversed(tree)]
    x = y = 0.0
    while pending:
        node, depth, frame = pending.pop()
        node = {"role": "text", "text": node} if isinstance(node, str) else node
        # Bare text has no box, and takes that of the element before it.
        if (box := node.get("box")) and (box["width"] or box["height"]):
            x, y = frame.x + box["x"], frame.y + box["y"]
        role = node["role"]
        acts = role in _INTERACTIVE or node.get("cursor") == "pointer"
        ref = node.get("ref") if acts or (full and role != "text") else None
        if full or ref or role not in _WRAPPERS or node.get("name") or node.get("text"):
            text = "  " * min(depth, _MAX_INDENT) + _described(node, ref)
            if full and "url" in node:
                text += f" <{_absolute(frame.base_url, node['url'])}>"
            lines.append(Line(clip(text, MAX_LINE_CHARS), ref if acts else None, x, y))
            depth += 1
        if role == "iframe":
            frame = _Frame(node.get("baseURI", ""), x, y)
        pending += [(child, depth, frame) for child in reversed(node.get("children", ()))]
    return lines


def _absolute(base_url: str, url: str) -> str:
    with suppress(ValueError):
        url = urljoin(base_url, url)
    return clip(url, 500)


def _described(node: dict[str, Any], ref: str | None) -> str:
    words = ["-", node["role"]]
    if name := node.get("name"):
        words.append(json.dumps(name, ensure_ascii=False))
    if ref:
        words.append(f"[@{ref}]")
    for key in (*_STATES, "placeholder"):
        if value := node.get(key):
            words.append(f"[{key}]" if value is True else f"[{key}={clip(str(value), 300)}]")
    text = " ".join(str(node.get("text", "")).split())
    return " ".join(words) + (f": {text}" if text else "")
