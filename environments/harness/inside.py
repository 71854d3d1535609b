"""Holds an episode's relay and harness. `Workspace.run_beside` runs these beside the sandbox."""

import asyncio
import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from environments.tools.episode import Episode
from sandboxes.interface import Channel, Job, SandboxError
from sandboxes.wire import PATIENCE, encode, quote

POLL_SECONDS = 10
OUTPUT_CHARS = 20_000
MAX_VARIABLE_BYTES = 100_000
"""Linux refuses to start a program with a variable of 128 KiB."""

_PERL, _PYTHON = (Path(__file__).with_name(f"relay.{kind}").read_text() for kind in ("pl", "py"))
_RELAY = f"""
perl -MIO::Socket::INET -MIO::Select -e 1 && exec perl -e {quote(_PERL)}
exec python3 -I -c {quote(_PYTHON)}
"""


@dataclass(frozen=True)
class HarnessExit:
    """How a harness ended. A reward finds it in `result.agent_output`."""

    exit_code: int
    output: str
    """The end of its standard output and error."""


class _Processes:
    relay: Channel | None = None
    harness: Job | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        if self.relay:
            self.relay.close()
        if self.harness:
            with suppress(SandboxError):
                await self.harness.kill()


async def start(
    episode: Episode, command: str, texts: Mapping[str, str], key: str, model: str
) -> None:
    """Each of `texts` becomes the variable NAME, and a file whose path is in NAME_FILE."""
    processes, sandbox = await episode.resources.get(_Processes), episode.sandbox
    processes.relay = relay = await sandbox.open_channel(_RELAY)
    port = b""
    with suppress(TimeoutError):
        async with sandbox.clock.timeout(PATIENCE):
            while not port.endswith(b"\n") and (data := await relay.read()):
                port += data
    if not port.strip().isdigit():
        raise SandboxError("env.harness needs perl or python3 in the sandbox, to reach the model")
    root = f"http://127.0.0.1:{int(port)}"
    variables = {"MODEL": model, "ANTHROPIC_BASE_URL": root, "ANTHROPIC_API_KEY": key}
    variables |= {"OPENAI_BASE_URL": f"{root}/v1", "OPENAI_API_BASE": f"{root}/v1"}
    variables["OPENAI_API_KEY"] = key
    folder = (await episode.script('printf %s "${TMPDIR:-/tmp}"')).stdout.decode()
    for name, text in texts.items():
        variables[f"{name}_FILE"] = path = f"{folder}/{name.lower()}-{secrets.token_hex(4)}.txt"
        await sandbox.write_file(path, data := encode(text))
        if len(data) <= MAX_VARIABLE_BYTES and "\0" not in text:
            variables[name] = text
        elif f"${name}" in command.replace("{", "").replace(f"${name}_FILE", ""):
            limit = f"over {MAX_VARIABLE_BYTES:,} bytes or holds a NUL"
            raise ValueError(f"${name} is {limit}. Have env.harness read ${name}_FILE")
    exports = " ".join(f"{name}={quote(value)}" for name, value in variables.items())
    bypass = 'no_proxy="127.0.0.1,${no_proxy-}" NO_PROXY="127.0.0.1,${NO_PROXY-}"'
    script = f"export {exports} {bypass}\n{command}"
    processes.harness = await sandbox.start_job(script, output_limit=OUTPUT_CHARS)
    await processes.harness.close_stdin()


async def receive(episode: Episode) -> bytes | HarnessExit:
    """The relay's next output, which is b"" if it is silent for long, or else the harness's end."""
    processes = await episode.resources.get(_Processes)
    relay, harness = processes.relay, processes.harness
    assert relay and harness
    if harness.exit_code is None:
        waits = asyncio.ensure_future(relay.read()), asyncio.ensure_future(harness.wait())
        done, _ = await asyncio.wait(waits, timeout=POLL_SECONDS, return_when="FIRST_COMPLETED")
        for wait in waits:
            wait.cancel()
        await asyncio.gather(*waits, return_exceptions=True)
        if not done:
            return b""
        if not waits[0].cancelled() and (data := waits[0].result()):
            return data
        await harness.kill()  # If it still runs, the policy has killed its relay.
    return HarnessExit(await harness.wait(), harness.output)


async def send(episode: Episode, data: bytes) -> None:
    if relay := (await episode.resources.get(_Processes)).relay:
        try:
            async with episode.sandbox.clock.timeout(PATIENCE):
                await relay.write(data)
        except TimeoutError:  # The policy has stopped it, and `receive` now ends the harness.
            relay.close()


async def stop(episode: Episode) -> None:
    await episode.resources.discard(_Processes)
