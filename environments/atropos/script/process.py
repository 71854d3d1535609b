"""`process`: writes each group as it ends, until there are `total_steps`.

A group names its item by a fingerprint. A resumed run draws items as before, and passes over one
draw for each that the file already holds.
"""

import hashlib
import json
import logging
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import aclosing
from pathlib import Path
from typing import Any

from environments.atropos.group_shapes import Group
from environments.atropos.script.groups import (
    ScriptFeed,
    hand_over,
    local_scheduler,
    numbered,
    worker_limit,
)
from environments.atropos.script.progress import RunFailed, marker_of
from environments.data.jsonl import ResultLog
from environments.data.text_files import InputError
from environments.scheduling.config import ProcessConfig
from environments.scheduling.groups import RolloutGroup
from environments.scheduling.scheduler import OutOfTasks
from environments.scheduling.tasks import DrawnTask
from environments.sft_export import SftExport
from environments.transcripts.page import write_page
from sandboxes.interface import SandboxSpec

_LATER_SPEC_FIELDS = ("build_modes", "stack", "start_seconds")
"""While unset they stay out of a fingerprint, so that outputs from before them still resume."""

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


class _Unwritten(ScriptFeed):
    """Passes over the items that the file holds, and ends at the environment's first None."""

    def __init__(self, env: Any, written: Iterable[str]) -> None:
        super().__init__(env)
        self._written, self._exhausted = Counter(written), False
        self.fingerprints: dict[str, str] = {}
        """By group id. They are taken at the draw, since an episode may change its item."""

    async def next(self) -> DrawnTask | None:
        while not self._exhausted and (drawn := await super().next()):
            if self._written[mark := fingerprint(drawn.task.item)] <= 0:
                self.fingerprints[drawn.id] = mark
                return drawn
            self._written[mark] -= 1
        self._exhausted = True
        return None


class Processing:
    def __init__(self, env: Any, path: Path) -> None:
        self._env, self._log = env, ResultLog(path)
        self._wanted = env.config.total_steps if env.config.total_steps >= 0 else math.inf
        self._fruitless = 0
        """Items in a row that gave no group."""
        self._lost_before = self._lost_items = 0
        self._marks: dict[str, Any] = {}

    async def run(self) -> bool:
        """Returns False if items were lost that a resumed run could retry."""
        env, feed = self._env, _Unwritten(self._env, self._resume())
        env.group_sink = self._write
        try:
            async with aclosing(local_scheduler(feed)) as scheduler:
                while True:
                    wanted = int(min(worker_limit(env), self._wanted - env.curr_step))
                    rollout = await scheduler.next_finished(0 if self._gives_up() else wanted)
                    await self._take(rollout, feed.fingerprints.pop(rollout.id))
        except OutOfTasks:
            return self._conclude()
        finally:
            if not env.curr_step:
                self._log.path.unlink(missing_ok=True)

    def _conclude(self) -> bool:
        env, path = self._env, self._log.path
        if self._gives_up() or (self._fruitless and not env.curr_step):
            lost = env.episode_tally.last_failure if self._lost_lately() else None
            why = f"The last failure: {lost.cause}" if lost else "The environment dropped them all"
            raise RunFailed(f"{self._fruitless} items in a row gave no group. {why}")
        if not env.curr_step:
            raise InputError("there is nothing to process: no items, or total_steps is 0")
        write_page(self._log, page := path.with_suffix(".html"))
        logger.info("%s holds %d groups. To read them, open %s", path, env.curr_step, page)
        if sft_path := env.config.data_path_to_save_sft:
            export = SftExport(ProcessConfig(), defaultdict(lambda: env.config.success_reward))
            ResultLog(Path(sft_path).expanduser()).replace(export.rows(self._log))
            logger.info("%s", export.summary(sft_path))
        if missing := self._lost_items if env.curr_step < self._wanted else 0:
            logger.warning("%d items were lost. The same command reruns them.", missing)
        return not missing

    def _resume(self) -> Iterable[str]:
        """Returns the fingerprint of each item that the file holds."""
        self._log.mend()
        draws = {}
        for number, group in enumerate(self._log, 1):
            try:
                draws[group["group_overrides"]["draw"]] = group["group_overrides"]["item"]
            except (KeyError, TypeError):
                raise InputError(
                    f"{self._log.path}, line {number}, is not a group that `process` wrote. "
                    "Remove that line to resume"
                ) from None
        self._env.curr_step = len(draws)
        if draws:
            logger.info("Resuming %s after %d groups", self._log.path, len(draws))
        return draws.values()

    async def _take(self, rollout: RolloutGroup, item: str) -> None:
        self._marks = {"item": item, "draw": rollout.id}
        for group in rollout.data:
            group["group_overrides"].setdefault("tools", rollout.task.tools)
        self._fruitless += 1
        await hand_over(self._env, rollout, False, False)
        if not rollout.data and self._env.episode_tally.lost > self._lost_items:
            self._lost_items += 1
        if not self._fruitless:
            await self._env.wandb_log()

    async def _write(self, groups: list[Group]) -> None:
        env = self._env
        for group in groups:
            marks = (group.get("group_overrides") or {}) | self._marks
            self._log.append(group | {"group_overrides": marks})
        env.curr_step += 1
        self._fruitless, self._lost_before = 0, env.episode_tally.lost
        scores = ", ".join(f"{score:g}" for group in groups for score in group["scores"])
        total = f" of {self._wanted}" if self._wanted < math.inf else ""
        logger.info("Group %d%s: %s", env.curr_step, total, scores)

    def _lost_lately(self) -> int:
        return self._env.episode_tally.lost - self._lost_before

    def _gives_up(self) -> bool:
        lost = min(self._fruitless, self._lost_lately())
        return lost >= MOST_LOST_IN_A_ROW or self._fruitless >= MOST_DROPPED_IN_A_ROW


def fingerprint(item: Any) -> str:
    """Returns a hash that is the same for equal items in any process."""

    def plain(value: Any) -> Any:
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, SandboxSpec):
            fields = vars(value).items()
            return {k: v for k, v in fields if v is not None or k not in _LATER_SPEC_FIELDS}
        return getattr(value, "__dict__", None) or without_addresses(value)

    def without_addresses(value: Any) -> str:
        return re.sub(r" at 0x[0-9a-f]+", "", repr(value))

    try:
        text = json.dumps(item, sort_keys=True, default=plain)
    except (TypeError, ValueError, RecursionError):
        text = without_addresses(item)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
