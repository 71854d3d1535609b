"""Names a spec's image by its content, and provides it once however many episodes ask."""

import asyncio
import hashlib
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path, PurePosixPath
from typing import Generic, TypeVar

from sandboxes.config import DEFAULT_IMAGE
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.temporary import temporary_folder

T = TypeVar("T")


class Images(Generic[T]):
    def __init__(self, provide: Callable[[str, SandboxSpec], Awaitable[T]]) -> None:
        """`provide` gets a name that depends on nothing but what is to be pulled or built."""
        self._provide = provide
        self._ready: dict[str, T] = {}
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def get(self, spec: SandboxSpec) -> T:
        name = await asyncio.to_thread(_name, spec)
        async with self._turns[name]:
            if name not in self._ready:
                self._ready[name] = await self._provide(name, spec)
        return self._ready[name]


def reference(spec: SandboxSpec) -> str | None:
    """The image to pull, or None if the spec's Dockerfile is to be built."""
    return spec.image or (None if spec.dockerfile else DEFAULT_IMAGE)


@asynccontextmanager
async def build_folder(spec: SandboxSpec) -> AsyncIterator[Path]:
    """A temporary folder that holds the Dockerfile and its context."""
    with temporary_folder("build") as folder:
        try:
            await asyncio.to_thread(_write, Path(folder), spec)
        except (OSError, ValueError) as error:
            raise SandboxError(f"the build context could not be written: {error}") from error
        yield Path(folder)


def _files(spec: SandboxSpec) -> list[tuple[str, bytes]]:
    return sorted({**spec.build_context, "Dockerfile": str(spec.dockerfile).encode()}.items())


def _name(spec: SandboxSpec) -> str:
    source: object = reference(spec) or [(n, hashlib.sha256(d).digest()) for n, d in _files(spec)]
    if spec.build_modes and not reference(spec):
        source = [source, sorted(spec.build_modes.items())]
    return "rollout-cluster-" + hashlib.sha256(ascii(source).encode()).hexdigest()[:32]


def _write(folder: Path, spec: SandboxSpec) -> None:
    files = dict(_files(spec))
    # Where the spec gives no mode, a Dockerfile may still run what it copies.
    modes = {n: 0o755 if d.startswith((b"#!", b"\x7fELF")) else 0o644 for n, d in files.items()}
    for name, mode in sorted({**modes, **(spec.build_modes or {})}.items()):
        if name.startswith("/") or ".." in PurePosixPath(name).parts:
            raise ValueError(f"{name!r} lies outside it")
        path = folder / name
        (path.parent if name in files else path).mkdir(parents=True, exist_ok=True)
        if name in files:
            path.write_bytes(files[name])
        path.chmod(mode | (0o400 if name in files else 0o700))
