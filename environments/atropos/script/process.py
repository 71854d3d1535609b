"""`process`: writes each group as it ends, until there are `total_steps`.

A group names its item by a fingerprint. A resumed run draws items as before, and passes over one
draw for each that the file already holds.
"""

import asyncio
import hashlib
import json
import logging
import math
import re
import uuid
from collections import Counter
from pathlib import Path
from typing import Any

from environments.atropos.group_shapes import Group
from environments.atropos.script.episodes import cancel
from environments.atropos.script.groups import collect, numbered, worker_limit
from environments.atropos.script.progress import RunFailed, marker_of
from environments.data.jsonl import ResultLog
from environments.data.text_files import InputError
from environments.transcripts.page import write_page

logger = logging.getLogger(__name__)

MOST_LOST_IN_A_ROW = 5
MOST_DROPPED_IN_A_ROW = 200


def output_path(setting: str | None) -> Path:
    """Returns an unfinished output file to resume, or else an unused name."""
    if not setting or Path(setting).expanduser().is_dir() or setting.endswith(".html"):
        raise InputError("env.data_path_to_save_groups must name a .jsonl file")

    def is_free(path: Path) -> bool:
        marker = marker_of(path)
        return not path.exists() or (marker.exists() and marker.stat().st_size > 0)

    return numbered(Path(setting).expanduser(), is_free)


class Processing:
    def __init__(self, env: Any, path: Path) -> None:
        self._env, self._log = env, ResultLog(path)
        self._wanted = env.config.total_steps if env.config.total_steps >= 0 else math.inf
        self._held: Counter[str] = Counter()
        self._running: dict[asyncio.Task[Any], tuple[Any, str]] = {}
        self._exhausted = False
        self._fruitless = 0
        """Items in a row that gave no group."""
        self._lost_before = 0
        self._lost_items = 0
        self._fingerprint = ""

    async def run(self) -> bool:
        """Returns False if items were lost that a resumed run could retry."""
        env = self._env
        self._resume()
        env.group_sink = self._write
        try:
            while await self._start_more():
                done, _ = await asyncio.wait(self._running, return_when=asyncio.FIRST_COMPLETED)
                for worker in [worker for worker in self._running if worker in done]:
                    await self._take(worker)
        finally:
            await cancel(list(self._running))
            if not env.curr_step:
                self._log.path.unlink(missing_ok=True)
        if self._should_give_up() or (self._fruitless and not env.curr_step):
            lost = env.episode_tally.last_failure if self._lost_lately() else None
            why = f"The last failure: {lost.cause}" if lost else "The environment dropped them all"
            raise RunFailed(f"{self._fruitless} items in a row gave no group. {why}")
        if not env.curr_step:
            raise InputError("there is nothing to process: no items, or total_steps is 0")
        page = self._log.path.with_suffix(".html")
        with self._log.path.open() as lines:
            write_page(map(json.loads, lines), page)
        logger.info(
            "%s holds %d groups. To read them, open %s", self._log.path, env.curr_step, page
        )
        if missing := self._lost_items if env.curr_step < self._wanted else 0:
            logger.warning("%d items were lost. The same command reruns them.", missing)
        return not missing

    def _resume(self) -> None:
        """Reads line by line, since the file may be larger than memory."""
        draws, end = {}, 0
        with self._log.path.open("a+b") as file:
            file.seek(0)
            for number, line in enumerate(file, 1):
                if not line.endswith(b"\n"):
                    break
                try:
                    marks = json.loads(line)["group_overrides"]
                    draws[marks["draw"]] = marks["item"]
                except (ValueError, KeyError, TypeError):
                    raise InputError(
                        f"{self._log.path}, line {number}, is not a group that `process` wrote. "
                        "Remove that line to resume"
                    ) from None
                end += len(line)
            file.truncate(end)
        self._held, self._env.curr_step = Counter(draws.values()), len(draws)
        if draws:
            logger.info("Resuming %s after %d groups", self._log.path, len(draws))

    async def _start_more(self) -> bool:
        """Returns whether any group is in flight."""
        env = self._env
        while len(self._running) < min(worker_limit(env), self._wanted - env.curr_step):
            if self._exhausted or self._should_give_up():
                break
            item = await env.get_next_item()
            if item is None:
                self._exhausted = True
            elif self._held[mark := fingerprint(item)] > 0:
                self._held[mark] -= 1
            else:
                self._running[asyncio.create_task(collect(env, item))] = item, mark
        return bool(self._running)

    async def _take(self, worker: asyncio.Task[Any]) -> None:
        item, self._fingerprint = self._running.pop(worker)
        collected, _ = worker.result()
        self._fruitless += 1
        if collected:
            await self._env.handle_send_to_api(collected, item, False, False)
        elif self._env.episode_tally.lost > self._lost_items:
            self._lost_items += 1
        if not self._fruitless:
            await self._env.wandb_log()

    async def _write(self, groups: list[Group]) -> None:
        env, marks = self._env, {"item": self._fingerprint, "draw": uuid.uuid4().hex}
        for group in groups:
            self._log.append(
                group | {"group_overrides": (group.get("group_overrides") or {}) | marks}
            )
        env.curr_step += 1
        self._fruitless, self._lost_before = 0, env.episode_tally.lost
        scores = ", ".join(f"{score:g}" for group in groups for score in group["scores"])
        total = f" of {self._wanted}" if self._wanted < math.inf else ""
        logger.info("Group %d%s: %s", env.curr_step, total, scores)

    def _lost_lately(self) -> int:
        return self._env.episode_tally.lost - self._lost_before

    def _should_give_up(self) -> bool:
        lost = min(self._fruitless, self._lost_lately())
        return lost >= MOST_LOST_IN_A_ROW or self._fruitless >= MOST_DROPPED_IN_A_ROW


def fingerprint(item: Any) -> str:
    """Returns a hash that is the same for equal items in any process."""

    def plain(value: Any) -> Any:
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        return getattr(value, "__dict__", None) or without_addresses(value)

    def without_addresses(value: Any) -> str:
        return re.sub(r" at 0x[0-9a-f]+", "", repr(value))

    try:
        text = json.dumps(item, sort_keys=True, default=plain)
    except (TypeError, ValueError, RecursionError):
        text = without_addresses(item)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
