"""One episode's session on an OpenEnv server. A session is a WebSocket, with a state of its own.

OpenEnv's own client drops the codes of errors, which tell the policy's mistakes from faults.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

import aiohttp

from environments.adapters.openenv_servers import Address, Servers
from environments.episode.user_code import cancel

MAX_MESSAGE_BYTES = 16 * 2**20
FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS = 0.05, 2


class InvalidAction(ValueError):
    """The action does not fit the environment's schema."""


class _Full(RuntimeError):
    """The server has no room for another session."""


@dataclass(frozen=True)
class Step:
    observation: dict[str, Any]
    reward: float
    done: bool


class Session:
    action_schema: dict[str, Any]
    first: Step
    """What `reset` returned."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse, timeout: float) -> None:
        self._socket, self._timeout = socket, timeout
        self._received: asyncio.Queue[aiohttp.WSMessage] = asyncio.Queue()

    async def listen(self) -> None:
        """Only a reader answers the server's pings, which go on while the policy writes."""
        while not self._socket.closed:
            self._received.put_nowait(await self._socket.receive())

    async def send(self, kind: str, data: dict[str, Any]) -> Step:
        try:
            async with asyncio.timeout(self._timeout):
                with suppress(ConnectionError):  # A full server says so, and hangs up at once.
                    await self._socket.send_json({"type": kind, "data": data})
                message = await self._received.get()
        except TimeoutError:
            late = f"the OpenEnv server's {kind} took over env.step_timeout={self._timeout:g} s"
            raise TimeoutError(late) from None
        if message.type != aiohttp.WSMsgType.TEXT:
            raise ConnectionError(f"the OpenEnv session ended during {kind}: {message.data}")
        answer = message.json()
        found = answer["data"]
        if answer["type"] != "error":
            return Step(found["observation"], float(found["reward"] or 0), bool(found["done"]))
        if found["code"] == "CAPACITY_REACHED":
            raise _Full
        faults = found.get("errors", ())
        said = "; ".join(f"{'.'.join(map(str, f['loc']))}: {f['msg']}" for f in faults)
        if found["code"] == "VALIDATION_ERROR" and kind == "step":
            # The code is the same where the environment's own observation is not valid.
            fields = {*data, *self.action_schema["properties"], "arguments"}
            if all(set(fault["loc"][:1]) <= fields for fault in faults):
                raise InvalidAction(said)
        said = f"{said or found['message']} ({found['code']})"
        raise RuntimeError(f"the OpenEnv server failed in {kind}: {said}")


@asynccontextmanager
async def open_session(
    servers: Servers, reset: dict[str, Any], timeout: float
) -> AsyncIterator[Session]:
    """Waits until a server has room. The episode's own time limit ends the wait."""
    wait = FIRST_WAIT_SECONDS
    while True:
        for address in (addresses := servers.addresses()):
            async with (
                _client(address, timeout) as http,
                http.ws_connect(f"{address.url}/ws", max_msg_size=MAX_MESSAGE_BYTES) as socket,
            ):
                session = Session(socket, timeout)
                listening = asyncio.create_task(session.listen())
                try:
                    session.first = await session.send("reset", reset)
                    async with http.get(f"{address.url}/schema") as response:
                        session.action_schema = (await response.json())["action"]
                    yield session
                    return
                except _Full:
                    continue
                finally:
                    await cancel([listening])
        await asyncio.to_thread(servers.grow, addresses)
        await asyncio.sleep(wait)
        wait = min(2 * wait, LONGEST_WAIT_SECONDS)


def _client(address: Address, timeout: float) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.UnixConnector(address.socket) if address.socket else None,
        timeout=aiohttp.ClientTimeout(total=timeout),
        raise_for_status=True,
    )
