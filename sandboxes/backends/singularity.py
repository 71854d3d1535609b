"""Sandboxes in Apptainer or Singularity, each one long `exec` on an overlay of its own.

They are wired like local sandboxes, so a command starts no `apptainer`, and a container ends with
the process that owns it.
"""

import asyncio
import os
import shlex
import shutil
import signal
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from sandboxes import jail
from sandboxes.backend import Box
from sandboxes.backends import images
from sandboxes.backends.local import LocalBackend
from sandboxes.backends.open_files import raise_open_file_limit
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.wire import quote

_PIPES = "/run/pipes"
_SMALLEST_OVERLAY_MB = 64
# What holds for each of the limits that need a cgroup, on a host that gives none.
_WITHOUT_CGROUP = {
    "cpus": "is not enforced",
    "memory_mb": "holds for each process, not for their sum",
    "processes": "is not enforced",
}
# Other variables could add mounts (APPTAINER_BIND) or reach the policy (https_proxy).
_PASSED = ("PATH", "HOME", "LD_LIBRARY_PATH", "XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS")


@dataclass(frozen=True)
class Container(jail.Jail):
    """How to start a sandbox whose spec names an image file."""

    program: str = ""
    cgroup_limits: tuple[str, ...] = ()

    def command(self, spec: SandboxSpec, folder: str) -> list[str]:
        assert spec.image and spec.disk_mb and spec.memory_mb
        overlay, size = f"{folder}/overlay.img", max(spec.disk_mb, _SMALLEST_OVERLAY_MB)
        # Apptainer refuses --fakeroot to root, who would keep its powers without a user namespace.
        owner, inside = (["--fakeroot"], "--fakeroot") if os.getuid() else ([], "--userns")
        create = ["overlay", "create", *owner, "--sparse", "--size", str(size), overlay]
        run = ["exec", "--containall", inside, "--no-init", "--no-eval", "--no-umask"]
        # Without these mounts, /tmp and the home folder lie in the overlay and under its limit.
        run += ["--no-mount", "home,tmp,cwd,hostfs,bind-paths", "--overlay", overlay]
        run += ["--bind", f"{folder}:{_PIPES}:ro", "--hostname", "sandbox", "--pwd", "/"]
        if not spec.network:
            run += ["--net", "--network", "none"]
        flags = {
            "cpus": ["--cpus", f"{spec.cpus:g}"],
            "memory_mb": ["--memory", f"{spec.memory_mb}m", "--memory-swap", f"{spec.memory_mb}m"],
            "processes": ["--pids-limit", str(spec.processes)],
        }
        run += [word for limit in self.cgroup_limits for word in flags[limit]]
        ulimit = f"ulimit -c 0 -f {spec.disk_mb << 10}"
        if "memory_mb" not in self.cgroup_limits:
            ulimit += f" -d {spec.memory_mb << 10}"
        script = f"mkdir -p /tmp {quote(str(spec.workdir))} && {ulimit} || exit"
        run += [spec.image, "bash", "--norc", "-c", script + jail.spawner_script(_PIPES, ":")]
        program = shlex.quote(self.program)
        steps = f"{program} {shlex.join(create)} </dev/null && exec {program} {shlex.join(run)}"
        variables = [f"{name}={os.environ[name]}" for name in _PASSED if name in os.environ]
        return ["/usr/bin/env", *variables, "/bin/sh", "-c", steps]


class SingularityBackend(LocalBackend):
    _jail: Container

    async def open(self) -> Mapping[str, str]:
        self._spawner = ThreadPoolExecutor(1, "sandbox-spawner")
        self._images = images.Images(self._image_file)
        settings = self.config.singularity
        names = [settings.program] if settings.program else ["apptainer", "singularity"]
        program = next(filter(None, map(shutil.which, names)), None)
        if not program:
            raise SandboxError(
                f"found no {' or '.join(names)} to run. Install Apptainer, load its module, or "
                "set sandbox.singularity.program."
            )
        self._jail = Container(isolate=True, program=os.path.abspath(program))
        self._root = Path(settings.folder).expanduser().absolute()
        try:
            if set(":,") & set(str(self._root)):
                raise ValueError("a mount's path cannot hold a colon or a comma")
            (self._root / "images").mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            raise SandboxError(f"sandbox.singularity.folder is of no use: {error}") from error
        raise_open_file_limit()

        limits = await self._working_limits(await self._with_file(SandboxSpec()))
        self._jail = replace(self._jail, cgroup_limits=limits)
        gaps = {limit: phrase for limit, phrase in _WITHOUT_CGROUP.items() if limit not in limits}
        if os.getuid() == 0:
            gaps["isolation"] = "is weaker: the pool runs as root"
        return gaps

    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        return await self._start(self._jail, await self._with_file(spec))

    async def save(self, box: Box) -> None:
        """An overlay cannot be copied while it is mounted."""

    async def _working_limits(self, spec: SandboxSpec) -> tuple[str, ...]:
        """Tries them, because a host may lend its users all, some or none of its controllers."""

        async def complaint(*limits: str) -> SandboxError | None:
            try:
                box = await self._start(replace(self._jail, cgroup_limits=limits), spec)
            except SandboxError as error:
                return error
            await box.destroy()
            return None

        if not await complaint(*_WITHOUT_CGROUP):
            return tuple(_WITHOUT_CGROUP)
        if error := await complaint():
            raise SandboxError(
                f"{self._jail.program} cannot start a container: {error}\n"
                "It needs user namespaces, FUSE with fuse2fs, and an image with bash."
            )
        return tuple([limit for limit in _WITHOUT_CGROUP if not await complaint(limit)])

    async def _with_file(self, spec: SandboxSpec) -> SandboxSpec:
        spec = self.config.resolve(spec)
        return replace(spec, image=str(await self._images.get(spec)))

    async def _image_file(self, name: str, spec: SandboxSpec) -> Path:
        source = images.reference(spec)
        if source and source.endswith(".sif") and "://" not in source:
            if not (given := Path(source).expanduser().absolute()).is_file():
                raise SandboxError(f"there is no image file at {given}")
            return given
        file = self._root / "images" / f"{name}.sif"
        if file.exists():
            return file
        if source:
            await self._build(source if "://" in source else f"docker://{source}", file)
        else:
            async with images.build_folder(spec) as folder:
                await self._build(f"buildkit://{folder}", file)
        return file

    async def _build(self, source: str, file: Path) -> None:
        """Builds in a folder with this pool's label, so that a dead run's half image is reaped."""
        prefix = jail.folder_name(self.owner)
        try:
            with tempfile.TemporaryDirectory(prefix=prefix, dir=self._root) as folder:
                draft, log = Path(folder, "image.sif"), Path(folder, "log")
                with log.open("wb") as output:
                    builder = await asyncio.create_subprocess_exec(
                        *(self._jail.program, "build", draft, source),
                        stdin=asyncio.subprocess.DEVNULL,
                        stdout=output,
                        stderr=output,
                        start_new_session=True,
                    )
                try:
                    await asyncio.wait_for(builder.wait(), self.config.setup_seconds)
                finally:
                    if builder.returncode is None:
                        os.killpg(builder.pid, signal.SIGKILL)
                        await builder.wait()
                if builder.returncode:
                    said = log.read_bytes()[-2000:].decode(errors="replace").strip()
                    raise SandboxError(f"could not build {source}: {said}")
                draft.replace(file)
        except OSError as error:
            reason = str(error) or "it took longer than sandbox.setup_seconds"
            raise SandboxError(f"could not build {source}: {reason}") from error
