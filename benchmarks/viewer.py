"""How soon `rollout view` draws a run of 100,000 episodes. The target is 2 s.

The runs are made up: each episode has three turns and 300 tokens. Needs Chromium.
"""

import json
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle, islice
from pathlib import Path
from statistics import median

import psutil
from playwright.sync_api import Browser, sync_playwright

from environments.tools.browser.settings import executable
from sandboxes.temporary import temporary_folder
from tests.rollout.viewer import made_up

EPISODES, GROUP_SIZE, GROUPS_PER_STEP = 100_000, 8, 16
ROUNDS, TARGET = 3, 2.0
NEEDLE = "a needle in the oldest episode"
DRAWN = {"curves": ".chart .line, table", "groups": ".episode", "time": ".timeline path"}
COMPARISON, EVAL_EPISODES = "evals?step=1&versus=0", 10_000


def make_run(path: Path, job: str) -> Path:
    """Lines are repeated under new ids, since writing each afresh would take minutes."""
    rng, steps = random.Random(0), -(-EPISODES // GROUP_SIZE // GROUPS_PER_STEP)
    made_up.start_run(path, job, {"train": {"steps": steps}})
    if job == "evaluate":
        kinds = [made_up.sample(rng, -1, 0) for _ in range(64)]
        old, new, count = '"task": -1', '"task": {}', EPISODES
    else:
        kinds = [made_up.group(rng, "group-id", GROUP_SIZE, tokens=300) for _ in range(64)]
        old, new, count = "group-id", "group-{}", EPISODES // GROUP_SIZE
    texts = zip(range(count), cycle([json.dumps(kind) + "\n" for kind in kinds]))
    lines = (
        text.replace(old, new.format(n)).replace("Done.", "Done." if n else NEEDLE)
        for n, text in texts
    )
    if job == "train":
        (path / "groups").mkdir()
        for step in range(1, steps + 1):
            (path / "groups" / f"step-{step}.jsonl").write_text(
                "".join(islice(lines, GROUPS_PER_STEP))
            )
    else:
        with (path / ("samples.jsonl" if job == "evaluate" else "groups.jsonl")).open("w") as file:
            file.writelines(lines)
    numbers = [0] if job == "evaluate" else range(1, steps + 1)
    made_up.write_lines(path / "metrics.jsonl", (made_up.metrics(rng, n, job) for n in numbers))
    return path


@contextmanager
def viewing(run: Path) -> Iterator[tuple[str, psutil.Process]]:
    command = [sys.executable, "-m", "rollout", "view", str(run), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().split()[1], psutil.Process(process.pid)
        finally:
            process.terminate()


def time_to_open(browser: Browser, run: Path, view: str) -> float:
    """From the command's start to the drawn page, in a browser that is open but has no cache."""
    with browser.new_page() as page:
        began = time.perf_counter()
        with viewing(run) as (url, _):
            page.goto(f"{url}#{view}")
            page.locator(DRAWN.get(view, ".episode")).first.wait_for(state="attached")
            page.evaluate("new Promise(requestAnimationFrame)")
            return time.perf_counter() - began


def time_to_search(browser: Browser, run: Path) -> tuple[float, float]:
    """Seconds to find the oldest episode by its text, and the viewer's memory then, in MB."""
    with browser.new_page() as page, viewing(run) as (url, process):
        began = time.perf_counter()
        page.goto(f"{url}#groups?text={NEEDLE}")
        page.get_by_text(NEEDLE).first.wait_for(timeout=300_000)
        return time.perf_counter() - began, process.memory_info().rss / 1e6


def add_evaluations(run: Path, episodes: int) -> None:
    kinds = [json.dumps(made_up.eval_sample(-1, 0, passed)) + "\n" for passed in (False, True)]
    (run / "evals").mkdir(exist_ok=True)
    for step in (0, 1):
        with (run / "evals" / f"step-{step}.jsonl").open("w") as file:
            lines = zip(range(episodes), cycle(kinds))
            file.writelines(text.replace('"task": -1', f'"task": {n}') for n, text in lines)


def main() -> None:
    slowest = 0.0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable())
        for job in ("train", "process", "evaluate"):
            with temporary_folder("bench") as folder:
                run = make_run(Path(folder, job), job)
                size = sum(path.stat().st_size for path in run.rglob("*.jsonl"))
                print(f"{job}: {EPISODES:,} episodes in {size / 1e6:.0f} MB; medians of {ROUNDS}")
                views = list(DRAWN)
                if job == "train":
                    add_evaluations(run, EVAL_EPISODES)
                    views.append(COMPARISON)
                for view in views:
                    seconds = median(time_to_open(browser, run, view) for _ in range(ROUNDS))
                    slowest = max(slowest, seconds)
                    print(f"  open {view.partition('?')[0]:<8}{seconds:6.2f} s", flush=True)
                seconds, megabytes = time_to_search(browser, run)
                print(f"  search it all{seconds:6.2f} s, in {megabytes:.0f} MB of memory")
    if slowest > TARGET:
        raise SystemExit(f"The target is {TARGET} s to open.")


if __name__ == "__main__":
    main()
