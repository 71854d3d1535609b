"""Brings a URL up to its staging folder, and a staging folder up to its URL.

The store is never asked to rename or append. Only what its manifest lists counts, so a push writes
new files, then the manifest, and only then changes or deletes what the manifest before relied on.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

from rollout.storage.checkpoints import BASES, RECORD, SavedSteps, bases_needed, step_of
from rollout.storage.remote import log_parts
from rollout.storage.remote.log_parts import Entry, fetch_log, send_log
from rollout.storage.remote.store import Store, StoreError

MANIFEST = ".manifest.json"
_EPISODES = ("groups/", "evals/")
_FOLDERS = ("checkpoints", BASES, "groups", "evals", "state")
_NOT_FOR_RESUMING = ("groups.html", "sft.jsonl", "error.log")


class Mirror:
    def __init__(
        self, staging: Path, store: Store, writer: str, confirm: Callable[[], None]
    ) -> None:
        """`writer` names the staging folder. `confirm` raises unless the store may be changed."""
        self._staging, self._store, self._writer, self._confirm = staging, store, writer, confirm
        self._steps = SavedSteps(staging)
        self._files: dict[str, Entry] = {}
        self._logs: dict[str, Entry] = {}
        self._claimed = False

    def pull(self) -> None:
        """A staging folder that wrote the manifest is at least as new as it, and is kept."""
        if content := self._store.read(MANIFEST):
            manifest = json.loads(content)
            self._files, self._logs = manifest["files"], manifest["logs"]
            if manifest["writer"] == self._writer and self._is_intact():
                return
        elif "run.json" in self._store.names():
            self._adopt()
        self._fetch()

    def push(self, whole: bool = False) -> None:
        """With `whole`, even a long log goes under its own name, for readers of the URL."""
        if not (self._staging / "run.json").exists():
            return
        if not self._claimed:
            self._claim()
        # Lines first: a step's groups are on disk before its line, so they go along with it.
        logs = {
            path.name: send_log(path, self._logs.get(path.name), self._store, self._confirm, whole)
            for path in self._top_files()
            if _is_log(path.name)
        }
        record, local = self._steps.record(), self._stamps()
        changed = [name for name, stamp in local.items() if self._files.get(name) != stamp]
        # Trimmed groups need their checkpoint to count, and a new config needs its rollback to.
        later = [
            name
            for name in changed
            if name in self._files and (name == "config.yaml" or _is_groups(name, record.step))
        ]
        sooner = sorted(set(changed) - set(later), key=lambda name: (name.endswith(RECORD), name))
        files = self._unfetched(local) | {name: self._files[name] for name in later}
        self._upload(sooner)
        self._commit(local | files, logs)
        self._upload(later)
        self._commit(self._files | {name: local[name] for name in later}, logs)

    def _claim(self) -> None:
        """Signs the manifest, and removes what a killed push left outside it."""
        self._write_manifest(self._files, self._logs)
        folders = (*_FOLDERS, log_parts.FOLDER)
        found = {name for folder in folders for name in self._store.sizes(folder)}
        ours = {name for name in found if step_of(name) is not None or "/." in f"/{name}"}
        self._delete(ours - self._listed())
        self._claimed = True

    def _commit(self, files: dict[str, Entry], logs: dict[str, Entry]) -> None:
        if (files, logs) != (self._files, self._logs):
            before = self._listed()
            self._write_manifest(files, logs)
            self._files, self._logs = files, logs
            self._delete(before - self._listed())

    def _write_manifest(self, files: dict[str, Entry], logs: dict[str, Entry]) -> None:
        manifest = {"writer": self._writer, "files": files, "logs": logs}
        self._confirm()
        self._store.write(MANIFEST, json.dumps(manifest).encode())

    def _upload(self, names: Iterable[str]) -> None:
        for name in names:
            self._confirm()
            self._store.upload(name, self._staging / name)

    def _delete(self, names: Iterable[str]) -> None:
        for name in sorted(names, key=lambda name: not name.endswith(RECORD)):
            self._confirm()
            self._store.delete(name)

    def _listed(self) -> set[str]:
        parts = (name for entry in self._logs.values() for name, _ in entry["parts"])
        return {*self._files, *self._logs, *parts}

    def _top_files(self) -> list[Path]:
        paths = self._staging.iterdir()
        return [path for path in paths if path.is_file() and not path.name.startswith(".")]

    def _stamps(self) -> dict[str, Entry]:
        paths = [path for path in self._top_files() if not _is_log(path.name)]
        paths += (*self._steps.group_files().values(), *self._steps.eval_files().values())
        paths += self._steps.state_files().values()
        for folder in (*self._steps.checkpoints().values(), *self._steps.bases().values()):
            paths += (path for path in folder.rglob("*") if path.is_file())
        stats = {str(path.relative_to(self._staging)): path.stat() for path in paths}
        return {name: {"size": s.st_size, "time": s.st_mtime_ns} for name, s in stats.items()}

    def _unfetched(self, local: dict[str, Entry]) -> dict[str, Entry]:
        """The files that only the store has, and that should stay there."""
        record = self._steps.record()
        kept = record.kept_of({*self._checkpoint_steps(), *self._steps.checkpoints()})
        bases = bases_needed({*self._stored_steps(BASES), *self._steps.bases()}, kept)
        return {
            name: entry
            for name, entry in self._files.items()
            if name not in local
            and (
                name in _NOT_FOR_RESUMING
                or _is_groups(name, record.step)
                or (name.startswith("checkpoints/") and step_of(name) in kept)
                or (name.startswith(f"{BASES}/") and step_of(name) in bases)
            )
        }

    def _checkpoint_steps(self) -> set[int]:
        return self._stored_steps("checkpoints")

    def _stored_steps(self, kind: str) -> set[int]:
        return {step_of(name) or 0 for name in self._files if name.startswith(f"{kind}/")}

    def _is_intact(self) -> bool:
        newest = max(self._steps.checkpoints(), default=-1)
        present = all((self._staging / name).exists() for name in ("run.json", *self._logs))
        return present and newest >= max(self._checkpoint_steps(), default=-1)

    def _adopt(self) -> None:
        """A local run folder that was copied to the URL has no manifest."""
        for name, size in self._store.sizes().items():
            if _is_log(name):
                self._logs[name] = {"parts": [[name, size]], "end": None}
            elif step_of(name) is not None or not ("/" in name or name.startswith(".")):
                self._files[name] = {"size": size, "time": 0}

    def _fetch(self) -> None:
        (self._staging / "run.json").unlink(missing_ok=True)  # Restored last: it marks completion.
        for path in self._top_files():
            path.unlink()
        for folder in _FOLDERS:
            shutil.rmtree(self._staging / folder, ignore_errors=True)
        newest = max(self._checkpoint_steps(), default=0)
        self._download(n for n in self._files if n.startswith(f"checkpoints/step-{newest}/"))
        if base := self._steps.shared_base:
            self._download(n for n in self._files if n.startswith(f"{BASES}/{base.name}/"))
        untrimmed = self._steps.record().steps_to_trim
        self._download(
            name
            for name in self._files
            if name.startswith(_EPISODES)
            and (not _is_groups(name, newest) or step_of(name) in untrimmed)
        )
        self._download(name for name in self._files if name.startswith("state/"))
        for name, entry in self._logs.items():
            fetch_log(self._staging / name, entry, self._store)
        top = (name for name in self._files if "/" not in name and name not in _NOT_FOR_RESUMING)
        self._download(sorted(top, key=lambda name: name == "run.json"))

    def _download(self, names: Iterable[str]) -> None:
        unfinished = self._staging / ".download"
        for name in names:
            path, entry = self._staging / name, self._files[name]
            if not path.resolve().is_relative_to(self._staging.resolve()):
                raise StoreError(f"{MANIFEST} names {name}, which is outside the run folder")
            self._store.download(name, unfinished)
            has_weights = name.startswith(("checkpoints/", f"{BASES}/"))
            if has_weights and unfinished.stat().st_size != entry["size"]:
                raise StoreError(f"{name} is not of the size that was written")
            os.utime(unfinished, ns=(entry["time"], entry["time"]))
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished.replace(path)


def _is_log(name: str) -> bool:
    return name.endswith(".jsonl") and "/" not in name and name not in _NOT_FOR_RESUMING


def _is_groups(name: str, up_to_step: int) -> bool:
    return name.startswith(_EPISODES) and (step_of(name) or 0) <= up_to_step
