"""Run folders in the documented format, with made-up episodes."""

import json
import random
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

EPOCH = 1_700_000_000.0
STEP_SECONDS = 10.0
FILES = ("parser.py", "cache.py", "router.py", "billing.py")


def start_run(path: Path, job: str, config: Mapping[str, Any]) -> Path:
    path.mkdir(parents=True)
    (path / "run.json").write_text(json.dumps({"format": 1, "id": path.name, "job": job}))
    (path / "config.yaml").write_text(yaml.safe_dump({"run": {"dir": str(path)}, **config}))
    return path


def write_lines(path: Path, lines: Iterable[Mapping[str, Any]]) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))


def conversation(name: str, passes: bool) -> list[dict[str, Any]]:
    def turn(thought: str, command: str, output: str) -> list[dict[str, Any]]:
        call = {"function": {"name": "terminal", "arguments": json.dumps({"command": command})}}
        result = {"output": output, "exit_code": 0, "error": None}
        return [
            {
                "role": "assistant",
                "content": "",
                "reasoning_content": thought,
                "tool_calls": [call],
            },
            {"role": "tool", "content": json.dumps(result)},
        ]

    return [
        {"role": "system", "content": "You mend Python projects."},
        {"role": "user", "content": f"Make the tests of {name} pass."},
        *turn("First I should read the file.", f"cat {name}", "def half(n):\n    return n * 2\n"),
        *turn(
            "It doubles where it should halve.",
            f"sed -i 's|\\*|{'/' if passes else '-'}|' {name} && pytest -q",
            "3 passed" if passes else "1 failed, 2 passed",
        ),
        {"role": "assistant", "content": "Done."},
    ]


def timing(rng: random.Random, step: int) -> dict[str, Any]:
    spans, clock = [], 0.0
    for stage in ("sandbox", *("engine", "parser", "tools") * 2, "engine", "reward"):
        seconds = round(rng.uniform(0.3, 1.0) * {"engine": 1.6, "tools": 0.6}.get(stage, 0.2), 3)
        spans.append([stage, round(clock, 3), seconds])
        clock += seconds
    return {"started": EPOCH + step * STEP_SECONDS + rng.random(), "spans": spans}


def group(
    rng: random.Random, group_id: str, size: int = 4, tokens: int = 12, step: int = 1
) -> dict[str, Any]:
    name, passed = rng.choice(FILES), [rng.random() < 0.5 for _ in range(size)]
    ids = [[rng.randrange(256) for _ in range(tokens)] for _ in range(size)]
    context = tokens // 2
    return {
        "tokens": ids,
        "masks": [[-100] * context + own[context:] for own in ids],
        "scores": list(map(float, passed)),
        "inference_logprobs": [
            [1.0] * context + [-rng.expovariate(2) for _ in own[context:]] for own in ids
        ],
        "messages": [conversation(name, passes) for passes in passed],
        "overrides": [
            {"episode": n, "policy_versions": [[context, step - 1]], **timing(rng, step)}
            for n in range(size)
        ],
        "generation_params": {"temperature": 1.0},
        "group_overrides": {"group_id": group_id, "env": "mending"},
    }


def sample(rng: random.Random, task: int, attempt: int) -> dict[str, Any]:
    passed = rng.random() < 0.5
    messages = conversation(FILES[task % len(FILES)], passed)
    outcome = {"lost": None, "reward": float(passed), "passed": passed, "messages": messages}
    return {**outcome, **timing(rng, 1), "task": task, "attempt": attempt}


def metrics(rng: random.Random, step: int, job: str = "train") -> dict[str, float]:
    line = {"step": step, "time/started": EPOCH + step * STEP_SECONDS}
    line |= {"wait/sandbox": 0.1, "wait/engine": 3.1, "wait/tools": 0.8, "wait/reward": 0.1}
    line |= {"busy/engines": 0.7, "busy/sandboxes": 0.6, "busy/rewards": 0.2, "load/engines": 0.5}
    if job == "evaluate" or step % 10 == 0:
        line["eval/success"] = step / (step + 20) + 0.1 * rng.random()
    if job != "evaluate":
        line |= {"reward/mean": step / (step + 20) + 0.1 * rng.random(), "episodes/lost": 0}
        line |= {f"episodes/{name}_mean": rng.uniform(3, 4) for name in ("turns", "tokens")}
    if job == "train":
        line |= {"time/rollout": 7.5, "time/train": 2.0, "time/weights": 0.5, "busy/trainer": 0.25}
        line |= {"policy/entropy": rng.random(), "staleness/max": 0}
        line |= {"logprob/mismatch_mean": rng.random() / 1e6}
        line |= {f"train/metric_{n}": rng.random() for n in range(40)}
    return line


def eval_sample(task: int, attempt: int, passed: bool, **more: Any) -> dict[str, Any]:
    """A line of evals/step-N.jsonl."""
    return {
        "task": task,
        "attempt": attempt,
        "fingerprint": f"print-{task}",
        "reward": float(passed),
        "passed": passed,
        "lost": None,
        "error": None,
        "messages": conversation(FILES[task % len(FILES)], passed),
        "reward_parts": {"tests": passed + 0.125, "length": -0.125},
        "info": {"failures": int(not passed)},
        "answer": "return n / 2",
        **more,
    }


def with_turns(group: dict[str, Any], turns: Sequence[int]) -> dict[str, Any]:
    """Gives each episode this many turns, of two tokens of context and two sampled ones."""
    for row, count in enumerate(turns):
        group["tokens"][row] = [1, 2, 3, 4] * count
        group["masks"][row] = [-100, -100, 3, 4] * count
        group["inference_logprobs"][row] = [1.0, 1.0, -0.5, -0.5] * count
        prompt, turn = group["messages"][row][:2], group["messages"][row][2:4]
        group["messages"][row] = prompt + turn * count
        group["overrides"][row]["turns"] = [[4 * n + 2, n + 1] for n in range(count)]
    return group


def branched_group(rng: random.Random, group_id: str, step: int = 1) -> dict[str, Any]:
    """Forks after turns 2 and 4. Branch 0.1 ends at turn 3, and root 1 at turn 1."""
    paths = [[0, 0, 0], [0, 0, 1], [0, 1], [0, 1], *[[1]] * 4]
    turns = [5, 6, 3, 3, 1, 1, 1, 1]
    made = with_turns(group(rng, group_id, len(paths), step=step), turns)
    for marks, path, count in zip(made["overrides"], paths, turns, strict=True):
        marks |= {"branch": path, "forked_after": [2, 4][: len(path) - 1]}
        seconds = [0.5 + path[min(n // 2, len(path) - 1)] / 4 for n in range(count)]
        spans = [["engine", sum(seconds[:n]), seconds[n]] for n in range(count)]
        marks |= {"started": EPOCH + step * STEP_SECONDS, "spans": spans}
    return made | {"scores": [1.0] + [0.0] * 7}


def curriculum_task(name: str, passed: Sequence[int], chance: float = 1.0) -> dict[str, Any]:
    """A task that ran a group of 4 at each step, of which so many passed."""
    results = [[step, own, 4] for step, own in enumerate(passed, 1)]
    about = {"name": name, "env": "mending", "agreeing": 0, "chance": chance}
    return about | {"groups": len(results), "first": results[0], "recent": results[-8:]}


def write_curriculum(path: Path, tasks: Iterable[Mapping[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    keyed = {f"key-{n}": task for n, task in enumerate(tasks)}
    path.write_text(json.dumps({"draws": 0, "curriculum": {"tasks": keyed}}))
