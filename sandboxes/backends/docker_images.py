"""Pulls and builds images on a Docker engine, and ends either once its time is up."""

import asyncio
import math
import os
import shutil
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT
from typing import Any

import docker
from docker.errors import APIError, NotFound

from sandboxes.backends import images
from sandboxes.interface import SandboxError, SandboxSpec

LOG_CHARS = 2000
NO_BUILDKIT = (
    "It was built without BuildKit. If it has here-documents or `RUN --mount`, install the "
    "`docker` command with its buildx plug-in on this node."
)


@dataclass
class Provider:
    api: docker.APIClient
    call: Callable[..., Awaitable[Any]]
    """Runs one of the SDK's blocking calls."""
    buildkit_host: str | None
    """None for podman, whose own builder takes much of BuildKit's syntax."""
    silence_seconds: float

    async def provide(self, name: str, spec: SandboxSpec) -> str:
        """Pulls or builds the spec's image, unless the engine has it."""
        reference = images.reference(spec)
        image = reference or name
        if await self.call(self._has, image):
            return image
        if reference:
            pull = partial(self.api.pull, image, stream=True)
            await self.call(_follow, f"pull {image}", pull, spec.start_seconds or math.inf)
            return image
        async with images.build_folder(spec) as folder:
            await self._build(folder, image, spec)
        return image

    async def _build(self, folder: Path, tag: str, spec: SandboxSpec) -> None:
        host = self.buildkit_host if spec.stack else None  # Compose builds with BuildKit.
        if host and await has_buildkit(host):
            return await _build_with_buildkit(host, folder, tag)
        silence, seconds = (
            spec.start_seconds or self.silence_seconds,
            spec.start_seconds or math.inf,
        )
        build = partial(
            self.api.build, str(folder), tag=tag, rm=True, forcerm=True, timeout=silence
        )
        try:
            await self.call(_follow, "build the task's Dockerfile", build, seconds)
        except SandboxError as error:
            if not host:
                raise
            raise SandboxError(f"{error}\n{NO_BUILDKIT}") from error

    def _has(self, image: str) -> bool:
        with suppress(NotFound):
            return bool(self.api.inspect_image(image))
        return False


def _follow(aim: str, request: Callable[..., Iterable[dict[str, str]]], seconds: float) -> None:
    """Follows a pull or a build, which can report its failure at any point of its log."""
    log, deadline = "", time.monotonic() + seconds
    try:
        for event in request(decode=True):
            log = (log + event.get("stream", ""))[-LOG_CHARS:]
            if "error" in event:
                raise SandboxError(f"could not {aim}: {event['error']}\n{log}".strip())
            if time.monotonic() > deadline:
                raise SandboxError(f"could not {aim} in {seconds:g} s\n{log}".strip())
    except APIError as error:
        raise SandboxError(f"could not {aim}: {error.explanation}") from error


async def has_buildkit(host: str) -> bool:
    """The SDK has only the classic builder, so BuildKit takes Docker's own command."""
    if not shutil.which("docker"):
        return False
    status, usage = await _docker(host, "build", "--help")
    return status == 0 and "--progress" in usage


async def _build_with_buildkit(host: str, folder: Path, tag: str) -> None:
    status, log = await _docker(host, "build", "--progress=plain", f"--tag={tag}", str(folder))
    if status:
        raise SandboxError(f"could not build the task's Dockerfile:\n{log[-LOG_CHARS:]}".strip())


async def _docker(host: str, *arguments: str) -> tuple[int, str]:
    # The user may have chosen a builder elsewhere, which would keep the image to itself.
    variables = {"DOCKER_HOST": host, "DOCKER_BUILDKIT": "1", "BUILDX_BUILDER": "default"}
    variables |= {"DOCKER_CONTEXT": "", "BUILDX_NO_DEFAULT_ATTESTATIONS": "1"}
    process = await asyncio.create_subprocess_exec(
        *("docker", *arguments),
        stdin=DEVNULL,
        stdout=PIPE,
        stderr=STDOUT,
        cwd="/",
        env=os.environ | variables,
    )
    assert process.stdout
    log = b""
    try:
        while chunk := await process.stdout.read(1 << 16):
            log = (log + chunk)[-(1 << 16) :]
        return await process.wait(), log.decode(errors="replace")
    except asyncio.CancelledError:
        with suppress(ProcessLookupError):
            process.terminate()  # It then cancels the build.
        await process.wait()
        raise
