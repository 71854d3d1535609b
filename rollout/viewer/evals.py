"""The evaluations of a training run: their steps, their tasks, and one task at several steps."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from environments.transcripts import html as view
from environments.transcripts.reading import text_of
from rollout.viewer import search
from rollout.viewer.decoding import decode
from rollout.viewer.eval_index import Attempts, index_of
from rollout.viewer.groups import message_limit, show_episode
from rollout.viewer.records import Place, Record, TaskKey, sample_record, task_key
from rollout.viewer.runs import NotFound, Run, for_json, is_on_training_tasks, stamp


@dataclass(frozen=True)
class Selection:
    step: int
    versus: int | None = None
    """The step to compare with."""
    change: str = ""
    """`better`, `worse` or `same`: the mean reward at the later of the two steps."""
    env: str = ""
    eval_set: str = ""


def stored_steps(run: Run) -> list[dict[str, Any]]:
    metrics = {line["step"]: line for line in run.metrics()}
    return [
        {
            "step": step,
            "version": f"{hash(stamp(path)):x}",
            "success": for_json(metrics.get(step, {}).get("eval/success")),
            "on_training_tasks": is_on_training_tasks(metrics.get(step, {})),
        }
        for step, path in run.steps_in("evals").items()
    ]


def list_tasks(run: Run, chosen: Selection, wanted: search.Filter, start: int) -> dict[str, Any]:
    """A slice of the list, as `search.search` gives one. `start` counts tasks."""
    index = index_of(path := _file(run, chosen.step))
    others = {} if chosen.versus is None else index_of(_file(run, chosen.versus)).tasks
    # A link from a curve can only guess these from its metric's name.
    env = chosen.env if chosen.env in index.envs else ""
    eval_set = chosen.eval_set if chosen.eval_set in index.eval_sets else ""
    rows, done, deadline = [], start, time.monotonic() + search.SLICE_SECONDS
    with path.open("rb") as file:
        for key, attempts in islice(index.tasks.items(), start, None):
            done += 1
            other = others.get(key, Attempts()).mean
            if (
                env in ("", key.env)
                and eval_set in ("", key.eval_set)
                and _has_changed_as_asked(chosen, attempts.mean, other)
                and (row := _row(file, chosen.step, key, attempts, wanted))
            ):
                rows.append(row | {"name": key.name, "mean": attempts.mean, "versus": other})
            if len(rows) == search.PAGE_ROWS or time.monotonic() > deadline:
                break
    return {
        "rows": rows,
        "damaged": 0 if start else index.damaged,
        "next": [done] if done < len(index.tasks) else None,
        "progress": done / max(1, len(index.tasks)),
        "envs": index.envs,
        "eval_sets": index.eval_sets,
    }


def find_task(run: Run, name: str, steps: Sequence[int]) -> dict[int, list[Record]]:
    """Its attempts at each of the steps."""
    key = TaskKey.of_id(name)
    found = {step: _attempts_at(run, step, key) if key else [] for step in sorted(steps)}
    if not any(found.values()):
        raise NotFound(f"{name} was not evaluated at step {' or '.join(map(str, found))}.")
    return found


def show_task(found: dict[int, list[Record]], whole: bool, wanted: search.Filter) -> dict[str, Any]:
    records = [record for own in found.values() for record in own]
    whole = whole or wanted.is_cut_from(records)
    first, limit, key = records[0], message_limit(whole), TaskKey.of_id(records[0].id)
    prompt = view.shared_prompt([e for record in records for e in record.episodes.values()])
    # Data can be edited between two starts of a run, and a task is known only by its position.
    versions = {text_of(record.values.get("fingerprint", record.request)) for record in records}
    answers = {text_of(record.values.get("answer")) for record in records} - {""}
    hidden = ["task", "env", "eval_set", "passed"] if key and key.kind == "task" else []
    hidden += ["answer"] if len(answers) == 1 else []
    return {
        "name": key.name if key else first.id,
        "prompt": view.prompt_html(prompt, limit),
        "answer": answers.pop()[:limit] if len(answers) == 1 else "",
        "differs": len(versions) > 1,
        "steps": [
            {
                "step": step,
                "episodes": [
                    show_episode(n, episode, len(prompt), limit, hidden)
                    for record in own
                    for n, episode in record.episodes.items()
                ],
            }
            for step, own in found.items()
        ],
    }


def _file(run: Run, step: int) -> Path:
    if not (path := run.path / "evals" / f"step-{step}.jsonl").exists():
        raise NotFound(f"Step {step} has no stored evaluation episodes.")
    return path


def _attempts_at(run: Run, step: int, key: TaskKey) -> list[Record]:
    attempts = index_of(path := _file(run, step)).tasks.get(key, Attempts())
    with path.open("rb") as file:
        return sorted(_records(step, key, _lines(file, attempts)), key=lambda r: min(r.episodes))


def _has_changed_as_asked(chosen: Selection, own: float | None, other: float | None) -> bool:
    if not chosen.change or chosen.versus is None:
        return True
    if own is None or other is None:
        return False
    gain = own - other if chosen.step > chosen.versus else other - own
    return chosen.change == ("better" if gain > 0 else "worse" if gain < 0 else "same")


def _row(
    file: BinaryIO, step: int, key: TaskKey, attempts: Attempts, wanted: search.Filter
) -> dict[str, Any] | None:
    lines = list(_lines(file, attempts))
    if not any(wanted.might_match(line) for _, line in lines):
        return None
    if not (records := list(_records(step, key, lines))):
        return None
    episodes = dict(sorted({n: e for r in records for n, e in r.episodes.items()}.items()))
    task = Record(records[0].place, key.id, episodes, {}, {})
    matches = wanted.matches(task)
    return None if matches is None else search.row_of(task, matches)


def _lines(file: BinaryIO, attempts: Attempts) -> Iterator[tuple[int, bytes]]:
    for offset in attempts.offsets:
        yield file.seek(offset), file.readline()


def _records(step: int, key: TaskKey, lines: Iterable[tuple[int, bytes]]) -> Iterator[Record]:
    """Checks the key, since a resumed run may have replaced the file after it was indexed."""
    for offset, line in lines:
        sample = decode(line)
        if sample is not None and task_key(sample) == (key if key.kind == "task" else None):
            yield replace(sample_record(Place(step, offset), sample), id=key.id)
