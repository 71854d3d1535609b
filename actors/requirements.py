"""Gives a run's environments the packages of `run.requirements`, and installs nothing for good.

They are resolved once, in the driver, against what is installed. What is missing or must be in
another version goes in front of it: in the driver, and in every actor but engines and the trainer.
"""

import atexit
import importlib.metadata
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from environments.data.text_files import InputError, read_text
from sandboxes.extras import DISTRIBUTION, install_command
from sandboxes.temporary import temporary_folder

KEY = "run.requirements"
# Objects of these pass between processes as pickles, or must give the same tokens everywhere.
ALIKE_EVERYWHERE = (DISTRIBUTION, "ray", "torch", "transformers", "atroposlib", "pydantic")
_ALSO_KEPT = ("numpy", "tokenizers", "cloudpickle")
_INDEX_OPTION = re.compile(r"-[fi]\b|--(find-links|(extra-)?index-url|no-index)\b")
_INCLUDE = re.compile(r"-[rc]|--(requirement|constraint)")
UV_SECONDS = 1800


@dataclass(frozen=True)
class Overlay:
    asked: tuple[str, ...]
    pins: tuple[str, ...]
    """The lines of a requirements file that needs no resolving, so that all nodes get the same."""
    folder: str
    """Where they are installed on the driver's node."""

    def runtime_env(self, is_embedded: bool) -> dict[str, Any]:
        """Ray's installer copies the whole virtual environment, which one machine is spared."""
        if is_embedded:
            return {"env_vars": {"PYTHONPATH": os.environ["PYTHONPATH"]}}
        return {"uv": {"packages": list(self.pins), "uv_pip_install_options": ["--no-deps"]}}


_overlay: Overlay | None = None


def add_requirements(setting: str | Sequence[str] | None) -> Overlay | None:
    """Call it before anything imports an environment. Later calls return the same overlay."""
    global _overlay
    asked = _lines(setting)
    if _overlay and _overlay.asked != asked:
        raise InputError(f"{KEY} differs between the runs of one process. Start each by itself")
    if asked and not _overlay:
        atexit.register((folder := temporary_folder("packages")).cleanup)
        _overlay = install(asked, folder.name)
        sys.path.insert(0, folder.name)
        # For the programs that environments start.
        os.environ["PYTHONPATH"] = os.pathsep.join([folder.name, *_python_path()])
    return _overlay if _overlay and _overlay.pins else None


def without_overlay() -> dict[str, str]:
    """The variables with which a child process sees only the installed packages."""
    if not _overlay:
        return {}
    return {"PYTHONPATH": os.pathsep.join(p for p in _python_path() if p != _overlay.folder)}


def install(asked: tuple[str, ...], folder: str) -> Overlay:
    kept = Path(folder, "kept.txt")
    kept.write_text("\n".join(_kept_versions()))
    plan = _uv([*asked, *_own_requirements()], "--dry-run", "--constraint", str(kept))
    plan = re.sub(r"==\S+ \(from (.+)\)$", r" @ \1", plan, flags=re.MULTILINE)
    if not (changes := re.findall(r"^ \+ (.+)$", plan, re.MULTILINE)):
        return Overlay(asked, (), folder)
    pins = (*filter(_INDEX_OPTION.match, asked), *changes)
    # uv would take a folder's last build from its cache, although its code has changed.
    local = [f"--reinstall-package={pin.split()[0]}" for pin in changes if " @ file:" in pin]
    _uv(pins, "--no-deps", "--target", folder, *local)
    return Overlay(asked, pins, folder)


def _lines(setting: str | Sequence[str] | None) -> tuple[str, ...]:
    entries = [setting] if isinstance(setting, str) else setting or []
    texts = (read_text(Path(e), KEY) if e.endswith(".txt") else e for e in entries)
    lines = (line for text in texts for line in text.replace("\\\n", " ").splitlines())
    found = tuple(filter(None, (re.sub(r"(^|\s)#.*", "", line).strip() for line in lines)))
    if nested := next(filter(_INCLUDE.match, found), None):
        raise InputError(f"{KEY} cannot follow {nested!r}. List each file in the setting itself")
    return found


def _own_requirements() -> list[str]:
    """Resolved with the user's, so that nothing which this project needs is broken."""
    with suppress(importlib.metadata.PackageNotFoundError):  # As in a Ray job's working directory.
        listed = importlib.metadata.requires(DISTRIBUTION) or ()
        return [line for line in listed if "extra ==" not in line]
    return []


def _kept_versions() -> list[str]:
    """Python cannot swap a package that it has imported."""
    owners = importlib.metadata.packages_distributions()
    imported = (name for module in list(sys.modules) for name in owners.get(module, ()))
    kept = []
    for name in sorted({*ALIKE_EVERYWHERE, *_ALSO_KEPT, *imported}):
        with suppress(importlib.metadata.PackageNotFoundError):
            kept.append(f"{name}=={importlib.metadata.version(name)}")
    return kept


def _python_path() -> list[str]:
    return list(filter(None, os.getenv("PYTHONPATH", "").split(os.pathsep)))


def _uv(lines: Sequence[str], *options: str) -> str:
    try:
        from uv import find_uv_bin
    except ImportError:
        raise InputError(f"{KEY} needs uv, which is missing. Run {install_command()}") from None
    command = [find_uv_bin(), "pip", "install", "--python", sys.executable, "--color=never"]
    try:
        done = subprocess.run(
            [*command, "--requirement=-", *options],
            input="\n".join(lines),
            capture_output=True,
            text=True,
            timeout=UV_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{KEY}: uv did not finish in {UV_SECONDS} s") from None
    if done.returncode:
        raise InputError(f"{KEY} cannot be installed beside this project:\n{done.stderr.strip()}")
    return done.stderr
