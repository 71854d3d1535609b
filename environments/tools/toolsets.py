"""Decides which tools a group is offered. The same settings and seed give the same list."""

import copy
import logging
import random
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from environments.tools.registry import TOOLS

logger = logging.getLogger(__name__)

_TERMINAL = ("terminal", "process")
_FILE = ("read_file", "write_file", "patch", "search_files")
_WEB = ("web_search", "web_extract")
_BROWSER = (
    *("browser_navigate", "browser_snapshot", "browser_click", "browser_type"),
    *("browser_scroll", "browser_press", "browser_back", "browser_get_images"),
    *("browser_console", "browser_vision", "browser_cdp", "browser_dialog"),
)

TOOLSETS: dict[str, tuple[str, ...]] = {
    "terminal": _TERMINAL,
    "file": _FILE,
    "web": _WEB,
    "search": ("web_search",),
    "browser": (*_BROWSER, "web_search"),
    "vision": ("vision_analyze",),
    "image_gen": ("image_generate",),
    "moa": ("mixture_of_agents",),
    "todo": ("todo",),
    "code_execution": ("execute_code",),
    "debugging": (*_TERMINAL, *_FILE, *_WEB),
    "safe": (*_WEB, "vision_analyze", "image_generate"),
}

# The chance, in percent, that a draw includes each of these toolsets.
_DRAWN = ("terminal", "file", "web", "browser", "vision", "image_gen", "moa")
DISTRIBUTIONS: dict[str, tuple[int, ...]] = {
    "default": (100, 100, 100, 100, 100, 100, 100),
    "image_gen": (45, 0, 55, 0, 90, 90, 10),
    "research": (10, 0, 90, 70, 50, 0, 40),
    "science": (94, 94, 94, 50, 65, 15, 10),
    "development": (80, 80, 30, 0, 10, 0, 60),
    "safe": (0, 0, 80, 70, 60, 60, 50),
    "balanced": (50, 50, 50, 50, 50, 50, 50),
    "minimal": (0, 0, 100, 0, 0, 0, 0),
    "terminal_only": (100, 100, 0, 0, 0, 0, 0),
    "terminal_web": (100, 100, 100, 0, 0, 0, 0),
    "creative": (0, 0, 30, 0, 90, 90, 0),
    "reasoning": (20, 0, 30, 0, 0, 0, 90),
    "browser_use": (0, 0, 80, 100, 70, 0, 0),
    "browser_only": (0, 0, 0, 100, 0, 0, 0),
    "browser_tasks": (15, 0, 0, 97, 12, 0, 0),
    "terminal_tasks": (97, 97, 97, 75, 50, 10, 0),
    "mixed_tasks": (92, 92, 35, 92, 15, 15, 0),
}

_reported: set[str] = set()


def resolve_tools(
    enabled: Sequence[str] | None,
    disabled: Sequence[str] | None,
    distribution: str | None,
    rng: random.Random,
) -> tuple[list[dict[str, Any]], set[str]]:
    """The schemas to offer, sorted by name, and those names.

    A distribution overrides `enabled`, which means every toolset when None. `disabled` always wins.
    """
    toolsets = _all_toolsets()
    disabled = disabled or ()
    check_toolsets(enabled, disabled)

    if distribution:
        _check_known("distribution", [distribution], DISTRIBUTIONS)
        chances = {s: p for s, p in zip(_DRAWN, DISTRIBUTIONS[distribution], strict=True) if p}
        candidates, chosen = list(chances), _draw(chances, rng)
    else:
        candidates = chosen = list(toolsets if enabled is None else enabled)

    def members(names: Iterable[str]) -> set[str]:
        return {tool for name in names for tool in toolsets[name]}

    # The browser only borrows web_search, so disabling it leaves the web toolset whole.
    banned = members(name for name in disabled if name != "browser")
    if "browser" in disabled:
        banned |= members(["browser"]) - {"web_search"}

    possible = members(name for name in candidates if name not in disabled) - banned
    missing = {name: reason for name in possible if (reason := why_unavailable(name))}
    _report(missing)
    offered = members(name for name in chosen if name not in disabled) - banned - missing.keys()
    return [copy.deepcopy(TOOLS[name].schema) for name in sorted(offered)], offered


def check_toolsets(enabled: Sequence[str] | None, disabled: Sequence[str] | None) -> None:
    for names in (enabled or (), disabled or ()):
        if isinstance(names, str):
            raise ValueError(f"Toolsets come in a list: write [{names!r}], not {names!r}.")
        _check_known("toolset", names, _all_toolsets())


def why_unavailable(name: str) -> str | None:
    return TOOLS[name].unavailable() if name in TOOLS else "not implemented"


def _all_toolsets() -> dict[str, tuple[str, ...]]:
    toolsets = dict(TOOLSETS)
    for tool in TOOLS.values():
        if tool.toolset:
            toolsets[tool.toolset] = (*toolsets.get(tool.toolset, ()), tool.name)
    return toolsets


def _check_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"Unknown {kind} {name!r}. Known: {', '.join(sorted(known))}.")


def _draw(chances: dict[str, int], rng: random.Random) -> list[str]:
    drawn = [name for name, percent in chances.items() if rng.random() * 100 < percent]
    return drawn or [max(chances, key=chances.__getitem__)]


def _report(missing: dict[str, str]) -> None:
    by_reason: dict[str, list[str]] = {}
    for name in sorted(missing.keys() - _reported):
        by_reason.setdefault(missing[name], []).append(name)
    _reported.update(missing)
    if by_reason:
        parts = (f"{', '.join(names)} ({reason})" for reason, names in by_reason.items())
        logger.warning("Tools left out: %s", "; ".join(parts))
