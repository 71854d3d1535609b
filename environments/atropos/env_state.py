"""Saves and restores an environment's state through Atropos's two checkpoint hooks."""

import base64
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sandboxes.temporary import temporary_folder

Files = dict[str, str]
"""What `save_checkpoint` wrote under `checkpoint_dir`: each file's content in base64, by path."""

HOOKS = ("save_checkpoint", "load_checkpoint")


class StateError(Exception):
    """An environment's checkpoint hook failed."""


async def save_state(env: Any, step: int) -> Files:
    with _hook_folder(env, step) as folder:
        await _call(env, "save_checkpoint", step)
        paths = (path for path in sorted(folder.rglob("*")) if path.is_file())
        return {
            str(p.relative_to(folder)): base64.b64encode(p.read_bytes()).decode() for p in paths
        }


async def load_state(env: Any, step: int, files: Files) -> None:
    with _hook_folder(env, step) as folder:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(base64.b64decode(content))
        await _call(env, "load_checkpoint")


async def _call(env: Any, hook: str, *args: Any) -> None:
    try:
        if inspect.isawaitable(result := getattr(env, hook)(*args)):
            await result
    except Exception as error:
        raise StateError(f"{type(env).__name__}.{hook} raised {error!r}") from error


@contextmanager
def _hook_folder(env: Any, step: int) -> Iterator[Path]:
    """Sets the attributes from which the hooks make their paths. Nodes share no lasting folder."""
    before = env.checkpoint_dir, env.wandb_prepend, env.curr_step
    with temporary_folder("state") as folder:
        env.checkpoint_dir, env.wandb_prepend, env.curr_step = folder, "env", step
        try:
            yield Path(folder)
        finally:
            env.checkpoint_dir, env.wandb_prepend, env.curr_step = before
