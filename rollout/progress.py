"""Shows a run as it goes: a line for each step, above a live bar where there is a terminal."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

_console = Console(
    highlight=False, markup=False, soft_wrap=True, force_terminal=sys.stdout.isatty()
)

_COLUMNS = {
    "reward/mean": "reward {:.3f}",
    "logprob/mismatch_mean": "logprob gap {:.1e}",
    "episodes/lost": "lost {}",
    "time/step": "{:.1f} s",
    "eval/success": "held-out success {:.3f}",
}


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
def progress_bar(title: str, total: int | None, done: int = 0) -> Iterator[Callable[[], None]]:
    """Gives a function that moves the bar on by one."""
    columns = (SpinnerColumn(), *Progress.get_default_columns()[:2], MofNCompleteColumn())
    hidden = not _console.is_terminal
    bar = Progress(*columns, TimeElapsedColumn(), console=_console, transient=True, disable=hidden)
    with bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda: bar.advance(task)


def step_line(metrics: Mapping[str, float], steps: int) -> str:
    parts = [form.format(metrics[key]) for key, form in _COLUMNS.items() if key in metrics]
    return "  ".join([f"step {metrics['step']:>{len(str(steps))}}/{steps}", *parts])


def summary(history: Sequence[Mapping[str, Any]], folder: Path) -> str:
    scores = [metrics["eval/success"] for metrics in history if "eval/success" in metrics]
    result = "The environment has no held-out items, so nothing was evaluated."
    if scores:
        result = f"Held-out success: {scores[0]:.3f} before, {scores[-1]:.3f} after."
    return f"{result}\nRun folder: {folder}"
