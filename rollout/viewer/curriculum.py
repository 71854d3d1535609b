"""Lists a curriculum's tasks by how their success moves, from the state of the newest step."""

import ast
import re
import threading
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from rollout.storage.checkpoints import ENV_STATE
from rollout.viewer.decoding import decode
from rollout.viewer.runs import NotFound, Run, stamp

PAGE_ROWS = 50
LATEST_GROUPS = 3
"""A task's success now is that of this many groups, since one alone is noisy."""
LEAST_CHANGE = 0.25
TRENDS = ("rising", "falling", "mixed", "always", "never")
ATTEMPTS = 3

Result = tuple[int, int, int]
"""A group's step, its episodes that passed, and all its episodes."""

_REPR = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_PROMPT = re.compile(rf"^({_REPR}), item |, ({_REPR})$")
_reading = threading.Lock()


class _Task(msgspec.Struct, gc=False):
    name: str
    env: str
    groups: int
    first: Result
    recent: tuple[Result, ...]
    agreeing: int
    chance: float


class _Curriculum(msgspec.Struct):
    tasks: dict[str, _Task]


class _State(msgspec.Struct):
    curriculum: _Curriculum | None = None


class _Row(NamedTuple):
    task: _Task
    trend: str
    before: float | None
    now: float | None
    change: float | None


def list_tasks(run: Run, trend: str, find: str, falls_first: bool, page: int) -> dict[str, Any]:
    """`page` counts from 1. The counts are of the tasks that hold `find`, whatever `trend` is."""
    step, rows = _newest(run)
    if find := find.lower():
        rows = [row for row in rows if find in f"{row.task.name}\n{row.task.env}".lower()]
    counts = Counter(row.trend for row in rows)
    if trend:
        rows = [row for row in rows if row.trend == trend]
    if falls_first:
        rows = rows[::-1]
    pages = max(1, -(-len(rows) // PAGE_ROWS))
    page = min(max(1, page), pages)
    return {
        "step": step,
        "counts": {name: counts[name] for name in TRENDS},
        "page": page,
        "pages": pages,
        "rows": list(map(_shown, rows[(page - 1) * PAGE_ROWS : page * PAGE_ROWS])),
    }


def _newest(run: Run) -> tuple[int | None, list[_Row]]:
    """The step is None if no state has a curriculum."""
    for _ in range(ATTEMPTS):
        committed = run.committed_step()
        files = {n: path / ENV_STATE for n, path in run.steps_in("checkpoints").items()}
        files |= {n: path for n, path in run.steps_in("state").items() if n <= committed}
        for step, path in sorted(files.items(), reverse=True):
            try:
                with _reading:  # Requests that come together then wait for one reading.
                    rows = _read(path, stamp(path))
            except FileNotFoundError:
                if path.name == ENV_STATE and path.parent.exists():
                    continue  # That step saved no state.
                break  # A newer checkpoint has taken its place, so list them again.
            if rows is not None:
                return step, rows
        else:
            return None, []
    raise NotFound("The curriculum's state was removed as it was read. Reload to try again.")


@lru_cache(2)
def _read(path: Path, _stamp: object) -> list[_Row] | None:
    """Its tasks, from the largest rise to the largest fall."""
    text = path.read_bytes()
    try:
        try:
            state = msgspec.json.decode(text, type=_State)
        except ValueError:  # `decode` also reads lone surrogates, and NaN.
            state = msgspec.convert(decode(text), _State)
    except ValueError as error:
        raise NotFound(f"The curriculum in {path} is damaged: {error}.") from None
    if not state.curriculum:
        return None
    return sorted(map(_row, state.curriculum.tasks.values()), key=lambda row: -(row.change or 0))


def _row(task: _Task) -> _Row:
    later = task.recent if task.groups > len(task.recent) else task.recent[1:]
    before, now = _success([task.first]), _success(later[-LATEST_GROUPS:])
    change = None if before is None or now is None else round(now - before, 6)
    if change and abs(change) >= LEAST_CHANGE:
        trend = "rising" if change > 0 else "falling"
    else:
        overall = _success([task.first, *later])
        trend = "always" if overall == 1 else "mixed" if overall else "never"
    return _Row(task, trend, before, now, change)


def _success(results: Sequence[Result]) -> float | None:
    passed = episodes = 0
    for _, own_passed, own_episodes in results:
        passed, episodes = passed + own_passed, episodes + own_episodes
    return passed / episodes if episodes else None


def _shown(row: _Row) -> dict[str, Any]:
    shown = row._asdict()
    return msgspec.structs.asdict(shown.pop("task")) | shown | {"prompt": _prompt(row.task.name)}


def _prompt(name: str) -> str | None:
    """The start of the task's prompt, by which Groups finds it. `Task.describe` quotes it."""
    if match := _PROMPT.search(name[:1000]):
        with suppress(ValueError, SyntaxError):
            return ast.literal_eval(match[1] or match[2]).removesuffix("...").strip()
    return None
