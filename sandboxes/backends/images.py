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
    source = reference(spec) or [(n, hashlib.sha256(data).digest()) for n, data in _files(spec)]
    return "rollout-cluster-" + hashlib.sha256(ascii(source).encode()).hexdigest()[:32]


def _write(folder: Path, spec: SandboxSpec) -> None:
    for name, content in _files(spec):
        if name.startswith("/") or ".." in PurePosixPath(name).parts:
            raise ValueError(f"{name!r} lies outside it")
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        # A spec carries no modes, and a Dockerfile may run what it copies.
        path.chmod(0o755 if content.startswith((b"#!", b"\x7fELF")) else 0o644)
