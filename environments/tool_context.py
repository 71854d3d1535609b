"""Gives a reward function access to its episode's sandbox. Every method is synchronous.

What the policy did comes back as a result. Only a fault of the infrastructure raises, as
SandboxError, and the context remembers it even if the caller does not.
"""

import errno
import json
import math
import os
import shlex
import uuid
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from environments.episode import workspaces
from environments.episode.bridge import Bridge, Use
from environments.episode.policy_time import PolicyClock
from environments.episode.workspace import TOO_DEEP, ToolRequest
from sandboxes.interface import SandboxError

T = TypeVar("T")
LocalPath = str | os.PathLike[str]

CHUNK_BYTES = 4 * 2**20
MAX_TEXT_BYTES = 16 * 2**20
MAX_DOWNLOAD_BYTES = 2**30
MAX_DOWNLOAD_FILES = 50_000


class ToolContext:
    def __init__(
        self, task_id: str, workspace: Bridge | None = None, clock: PolicyClock | None = None
    ) -> None:
        """Once `clock` has run out, calls exit with 124 and do not run."""
        self.task_id, self._clock = task_id, clock
        self.time_limit = clock.limit if clock else math.inf
        """Seconds that the calls of this context may take together."""
        self.failure: SandboxError | None = None
        """The first infrastructure failure. If there is one, the episode is lost, not scored."""
        # Held from here on, so that a reward that outlives its episode cannot lease a new sandbox.
        self._workspace = workspace or workspaces.attached(task_id)

    def terminal(self, command: str, timeout: float = 180) -> dict[str, Any]:
        """Runs a command in the episode's shell. Gives `output`, `exit_code` and `error`."""
        result = self._call("terminal", command=command, timeout=timeout)
        return {"output": "", "exit_code": -1, **result}

    def check(
        self, command: str, timeout: float = 180, files: Mapping[str, str | bytes] | None = None
    ) -> dict[str, Any]:
        """Like `terminal`, but in a new shell, in the directory where the episode began.

        The policy's functions, aliases and variables do not reach it. `files` first replace
        whatever is at their paths.
        """
        if files:
            workdir = self.check(f"rm -rf -- {shlex.join(files)} 2>/dev/null; pwd")["output"]
        for path, content in (files or {}).items():
            data = content.encode() if isinstance(content, str) else content
            try:
                for start in range(0, len(data) or 1, CHUNK_BYTES):
                    chunk = data[start : start + CHUNK_BYTES]
                    self._write(os.path.join(workdir, path), chunk, append=start > 0)
            except OSError as error:
                return {"output": f"Cannot write {path}: {error.strerror}", "exit_code": -1}
        result = self._call("run_check", command=command, timeout=timeout)
        return {"output": result.get("error", ""), "exit_code": -1, **result}

    def read_file(self, path: str) -> dict[str, Any]:
        """Returns the first 500 lines, numbered. To compare content, use `read_text`."""
        return self._call("read_file", path=path)

    def read_text(self, path: str, max_bytes: int = MAX_TEXT_BYTES) -> str | None:
        """The file's content, or None unless it is a readable regular file within `max_bytes`.

        Newlines are kept as they are. Bytes that are not UTF-8 become U+FFFD.
        """
        data = bytearray()
        try:
            self._read(path, data.extend, max_bytes)
        except OSError:
            return None
        return data.decode(errors="replace")

    def write_file(self, path: str, content: str) -> dict[str, Any]:
        return self._call("write_file", path=path, content=content)

    def search(self, query: str, path: str = ".") -> dict[str, Any]:
        return self._call("search_files", pattern=query, path=path)

    def upload_file(self, local_path: LocalPath, remote_path: str) -> dict[str, Any]:
        remote_path = os.fspath(remote_path)
        if not Path(local_path).is_file():
            return {"exit_code": -1, "output": f"Local file not found: {local_path}"}
        try:
            with open(local_path, "rb") as file:
                self._write(remote_path, file.read(CHUNK_BYTES), append=False)
                while chunk := file.read(CHUNK_BYTES):
                    self._write(remote_path, chunk, append=True)
        except OSError as error:
            return {"exit_code": 1, "output": f"Cannot upload to {remote_path}: {error}"}
        return {"exit_code": 0, "output": ""}

    def upload_dir(self, local_dir: LocalPath, remote_dir: str) -> list[dict[str, Any]]:
        root = Path(local_dir)
        if not root.is_dir():
            return [{"exit_code": -1, "output": f"Local directory not found: {local_dir}"}]
        return [
            self.upload_file(file, os.path.join(remote_dir, file.relative_to(root)))
            for file in sorted(root.rglob("*"))
            if file.is_file()
        ]

    def download_file(
        self, remote_path: str, local_path: LocalPath, max_bytes: int = MAX_DOWNLOAD_BYTES
    ) -> dict[str, Any]:
        """Downloads a file atomically. A link at `local_path` is replaced, not followed."""
        target = Path(local_path)
        partial = target.parent / f".download-{uuid.uuid4().hex}"
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("xb") as file:
                try:
                    size = self._read(remote_path, file.write, max_bytes)
                    file.flush()
                    partial.replace(target)
                finally:
                    partial.unlink(missing_ok=True)
        except (OSError, RecursionError) as error:  # mkdir recurses once for each parent.
            return {"success": False, "error": f"Cannot download {remote_path}: {error}"}
        return {"success": True, "bytes": size}

    def download_dir(
        self,
        remote_dir: str,
        local_dir: LocalPath,
        max_bytes: int = MAX_DOWNLOAD_BYTES,
        max_files: int = MAX_DOWNLOAD_FILES,
    ) -> list[dict[str, Any]]:
        """Copies the regular files below a folder, up to `max_bytes` in all. Links are skipped."""
        remote_dir, root = os.fspath(remote_dir), Path(os.path.realpath(local_dir))
        try:
            names = self._use(lambda workspace: workspace.list_files(remote_dir))
        except OSError as error:
            return [{"success": False, "error": f"Cannot list {remote_dir}: {error}"}]
        if len(names) > max_files:  # Empty files cost no bytes, but each takes time.
            return [{"success": False, "error": f"{remote_dir} has over {max_files:,} files"}]
        results = []
        for name in names:
            # The sandbox chose the name, and the target may already hold links.
            target = Path(os.path.realpath(root / name))
            if root in target.parents:
                result = self.download_file(os.path.join(remote_dir, name), target, max_bytes)
            else:
                result = {"success": False, "error": f"{name!r} leads outside {root}"}
            max_bytes -= result.get("bytes", 0)
            results.append(result)
        return results

    def web_search(self, query: str) -> dict[str, Any]:
        return self._call("web_search", query=query)

    def web_extract(self, urls: list[str]) -> dict[str, Any]:
        return self._call("web_extract", urls=urls)

    def browser_navigate(self, url: str) -> dict[str, Any]:
        return self._call("browser_navigate", url=url)

    def browser_snapshot(self) -> dict[str, Any]:
        return self._call("browser_snapshot")

    def call_tool(self, tool_name: str, arguments: dict[str, Any]) -> str:
        """Calls any tool, even one that the model was not offered, and returns JSON text."""
        left = self._clock.left if self._clock and self._clock.limit < math.inf else None
        request = ToolRequest(tool_name, arguments, trusted=True, time_left=left)
        if request.is_too_deep:
            return json.dumps({"error": TOO_DEEP})
        outcomes = self._use(lambda workspace: workspace.call_tools([request]))
        if self._clock:
            self._clock.charge(outcomes)
        return outcomes[0].result

    def cleanup(self) -> None:
        """Releases the episode's processes, browser and sandbox. Safe to repeat."""
        self._workspace = self._workspace or workspaces.get(self.task_id)
        # What was scored stays scored. A sandbox that is out of reach goes when its lease expires.
        with suppress(SandboxError):
            self._workspace.block_on(lambda workspace: workspace.close())

    def _call(self, tool_name: str, **arguments: Any) -> dict[str, Any]:
        plain = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in arguments.items()}
        return json.loads(self.call_tool(tool_name, plain))

    def _read(self, path: str, write: Callable[[bytes], object], max_bytes: int) -> int:
        def read(offset: int, size: int) -> bytes:
            return self._use(lambda workspace: workspace.read_bytes(os.fspath(path), offset, size))

        size = 0
        while True:
            chunk = read(size, CHUNK_BYTES)
            more = len(chunk) == CHUNK_BYTES
            # One byte read at the limit refuses a huge file before any more of it travels.
            if size + len(chunk) > max_bytes or (more and size == 0 and read(max_bytes, 1)):
                raise OSError(errno.EFBIG, f"Over the limit of {max_bytes:,} bytes")
            write(chunk)
            size += len(chunk)
            if not more:
                return size

    def _write(self, path: str, data: bytes, append: bool) -> None:
        self._use(lambda workspace: workspace.write_bytes(path, data, append))

    def _use(self, use: Use[T]) -> T:
        if self._clock and self._clock.stopped:  # The sandbox now belongs to the reward.
            raise SandboxError("The agent's time is up, and its episode has ended.")
        self._workspace = self._workspace or workspaces.get(self.task_id)
        try:
            with self._clock.waiting() if self._clock else nullcontext():
                return self._workspace.block_on(use)
        except SandboxError as error:
            self.failure = self.failure or error
            raise


def register_task_env_overrides(task_id: str, overrides: Mapping[str, Any]) -> None:
    """Sets `cwd`, and `docker_image` or `modal_image`, for a task id that has no sandbox yet.

    An image is a registry's name for it, or the path of a Dockerfile.
    """
    workspaces.standalone().overrides[task_id] = dict(overrides)


def clear_task_env_overrides(task_id: str) -> None:
    workspaces.standalone().overrides.pop(task_id, None)


def cleanup_vm(task_id: str) -> None:
    ToolContext(task_id).cleanup()


def cleanup_all_environments() -> None:
    workspaces.close_all()
