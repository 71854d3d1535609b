"""Shows a run as it goes: a line for each step, above a live bar where there is a terminal."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

_console = Console(
    highlight=False, markup=False, soft_wrap=True, force_terminal=sys.stdout.isatty()
)

MAX_LINES = 20
_COLUMNS = {
    "reward/mean": "reward {:.3f}",
    "logprob/mismatch_mean": "logprob gap {:.1e}",
    "episodes/lost": "lost {}",
    "time/step": "{:.1f} s",
}
FIRST_NOTICE_SECONDS = 15
LONGEST_SILENCE_SECONDS = 120


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        _console.print(self.format(record), style="yellow" if warning else None)


def log_to_console(level: int) -> None:
    for package in ("rollout", "actors", "environments", "sandboxes", "parsers"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [_ConsoleHandler()], False
        logger.setLevel(level)


@contextmanager
def progress_bar(
    title: str, total: int | None, done: int = 0, lines: bool = False
) -> Iterator[Callable[[], None]]:
    """Gives a function that moves the bar on by one. `lines` stand in for it off a terminal."""
    columns = (SpinnerColumn(), *Progress.get_default_columns()[:2], MofNCompleteColumn())
    hidden = not _console.is_terminal
    bar = Progress(*columns, TimeElapsedColumn(), console=_console, transient=True, disable=hidden)
    task = bar.add_task(title, total=total, completed=done)

    def advance() -> None:
        bar.advance(task)
        count = int(bar.tasks[0].completed)
        if lines and hidden and total and count % max(1, total // MAX_LINES) == 0:
            _console.print(f"{title} {count}/{total}")

    with bar:
        yield advance


@contextmanager
def waiting_for(what: Callable[[], str]) -> Iterator[None]:
    """Says now and then what a long block is waiting for, even while that blocks its thread."""
    started, done = time.monotonic(), threading.Event()

    def remind() -> None:
        pause = FIRST_NOTICE_SECONDS
        while not done.wait(pause):
            seconds = time.monotonic() - started
            logging.getLogger(__name__).info(f"After {seconds:.0f} s, waiting for {what()}.")
            pause = min(2 * pause, LONGEST_SILENCE_SECONDS)

    threading.Thread(target=remind, name="waiting", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def step_line(metrics: Mapping[str, float], steps: int, unit: str = "step") -> str:
    parts = [form.format(metrics[key]) for key, form in _COLUMNS.items() if key in metrics]
    if "eval/success" in metrics:
        tasks = "training tasks'" if metrics.get("eval/on_training_tasks") else "held-out"
        parts.append(f"{tasks} success {metrics['eval/success']:.3f}")
        if "eval/reward_mean" in metrics:
            parts[-1] += f", reward {metrics['eval/reward_mean']:.3f}"
    return "  ".join([f"{unit} {metrics['step']:>{len(str(steps))}}/{steps}", *parts])


def loss_line(metrics: Mapping[str, float], steps: int) -> str:
    """The line of a supervised step."""
    forms = {"train/loss": "loss {:.3f}", "eval/loss": "held-out loss {:.3f}"}
    losses = [form.format(metrics[key]) for key, form in forms.items() if key in metrics]
    return "  ".join([step_line(metrics, steps), *losses])
