"""Both sides of an Atropos run-api: feeding it groups, and taking its batches.

The server removes no duplicates, so a group is posted again only if it surely never arrived.
"""

import asyncio
import gzip
import json
import logging
import math
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import aiohttp

from environments.atropos.group_shapes import Group, episode_rows, fault_in, fitted, without_padding
from environments.data.text_files import InputError

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.2
REQUEST_TIMEOUT = 300
LEAST_WEIGHT = 0.01
"""The server divides by the sum of all positive weights."""


class RunApiError(Exception):
    """The run-api is out of reach, or refused a request."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Registration:
    env_id: int
    name: str
    starting_step: int
    num_steps: int
    checkpoint_dir: str
    checkpoint_interval: int
    batch_size: int
    max_token_len: int
    wandb_project: str | None
    wandb_group: str | None


class _Connection:
    """Each request has a connection of its own, so any event loop may make one."""

    def __init__(self, url: str, patience: float) -> None:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"the run-api's address must start with http://, unlike {url!r}")
        self.url, self._patience = url.rstrip("/"), patience

    async def call(self, method: str, path: str, body: Any = None) -> Any:
        """Waits for a server that is out of reach, for `patience` seconds."""
        data = None if body is None else await asyncio.to_thread(_packed, body)
        deadline, warned = time.monotonic() + self._patience, False
        while True:
            try:
                return await self._request(method, path, data)
            except (aiohttp.ClientError, TimeoutError) as error:
                cause = f"{type(error).__name__}: {error}"
                if method == "POST" and not isinstance(error, aiohttp.ClientConnectorError):
                    raise RunApiError(f"{self.url}{path} did not confirm it ({cause})") from None
                if time.monotonic() >= deadline:
                    raise RunApiError(f"no run-api answers at {self.url} ({cause})") from None
            if not warned:
                warned = True
                logger.warning("Waiting up to %g s for a run-api at %s", self._patience, self.url)
            await asyncio.sleep(POLL_SECONDS)

    async def _request(self, method: str, path: str, data: bytes | None) -> Any:
        headers = {"Content-Type": "application/json", "Content-Encoding": "gzip"} if data else {}
        timeout = aiohttp.ClientTimeout(REQUEST_TIMEOUT)
        async with aiohttp.request(
            method, self.url + path, data=data, headers=headers, timeout=timeout
        ) as response:
            text = await response.text()
        if response.status == 200:
            with suppress(ValueError):
                return json.loads(text)
        answer = " ".join(text[:300].split())
        raise RunApiError(f"{self.url}{path} answered {response.status}: {answer}", response.status)


class RunApiFeeder:
    """The client with which an environment sends groups to a run-api."""

    registration: Registration

    def __init__(
        self,
        url: str,
        name: str,
        group_size: int,
        max_token_length: int,
        weight: float = 1.0,
        min_batch_allocation: float | None = None,
        *,
        patience: float = 300,
    ) -> None:
        self._api = _Connection(url, patience)
        self._group_size, self._allocation = group_size, min_batch_allocation
        self._request = {
            "desired_name": name,
            "group_size": group_size,
            "max_token_length": max_token_length,
            "weight": max(weight, LEAST_WEIGHT),
            "min_batch_allocation": min_batch_allocation,
        }
        self._posted: set[int] = set()
        self._registering = False

    async def register(self) -> Registration:
        """Waits for the trainer. Raises InputError if no batch could ever be filled."""
        warned = False
        while True:
            info = await self._api.call("GET", "/info")
            if info["batch_size"] > 0:
                self._check_batch_size(info["batch_size"])
                answer = await self._api.call("POST", "/register-env", self._request)
                if answer["status"] == "success":
                    break
            if not warned:
                warned = True
                logger.warning("Waiting for a trainer to start at %s", self._api.url)
            await asyncio.sleep(POLL_SECONDS)
        wandb = await self._api.call("GET", "/wandb_info")
        self.registration = Registration(
            answer["env_id"],
            answer["wandb_name"],
            answer["starting_step"],
            answer["num_steps"],
            answer["checkpoint_dir"],
            answer["checkpoint_interval"],
            info["batch_size"],
            info["max_token_len"],
            wandb["project"],
            wandb["group"],
        )
        return self.registration

    async def status(self) -> dict[str, Any]:
        """`current_step`, `queue_size`, `self_queue_size` and the rest of /status-env.

        A server that was restarted or reset has forgotten this environment, which registers again.
        """
        asked_as = self.registration
        try:
            return await self._status()
        except RunApiError as error:
            if error.status != 500:
                raise
        while self._registering:
            await asyncio.sleep(POLL_SECONDS)
        if self.registration is asked_as:
            self._registering = True
            try:
                await self.register()
            finally:
                self._registering = False
        return await self._status()

    def capacity(self, status: dict[str, Any], max_batches: int) -> float:
        """How many more groups the queue takes. A `max_batches` below 1 sets no limit."""
        if max_batches < 1:
            return math.inf
        groups = max_batches * self.registration.batch_size / self._group_size
        own_share = self._allocation or 0
        shared = groups * min(1, status["unallocated_fraction"] + own_share) - status["queue_size"]
        return max(0, math.ceil(max(shared, groups * own_share - status["self_queue_size"])))

    async def wait_for_capacity(self, max_batches: int) -> dict[str, Any]:
        """Waits until the queue has capacity, and returns the status that showed it."""
        while not self.capacity(status := await self.status(), max_batches):
            await asyncio.sleep(POLL_SECONDS)
        return status

    async def send(self, group: Group) -> str | None:
        """Sends a group. Returns None once it is queued, or else the reason why it is not."""
        if reason := self._reason_against(group):
            return reason
        if group_id := (group.get("group_overrides") or {}).get("group_id"):
            # Not the id alone: groups that a hook derives from one another share it.
            identity = hash((group_id, *group["scores"], *map(tuple, group["tokens"])))
            if identity in self._posted:
                return "it was posted before"
            self._posted.add(identity)
        # Data that reaches a fresh server before its trainer does keeps that trainer out for good.
        await self.status()
        parts = fitted(group, self._group_size)
        parts = [part | {"env_id": self.registration.env_id} for part in parts]
        try:
            await self._api.call("POST", "/scored_data_list", parts)
        except (RunApiError, TypeError, ValueError) as error:
            return str(error)
        return None

    async def close(self) -> None:
        if hasattr(self, "registration"):
            body = {"env_id": self.registration.env_id}
            with suppress(RunApiError, TimeoutError):
                async with asyncio.timeout(10):
                    await _Connection(self._api.url, 0).call("POST", "/disconnect-env", body)

    async def _status(self) -> dict[str, Any]:
        return await self._api.call("GET", "/status-env", {"env_id": self.registration.env_id})

    def _check_batch_size(self, batch_size: int) -> None:
        if batch_size % self._group_size:
            raise InputError(
                f"groups of {self._group_size} can never fill the trainer's batch of "
                f"{batch_size} sequences. Choose a group_size that divides it"
            )

    def _reason_against(self, group: Group) -> str | None:
        if fault := fault_in(group):
            return fault
        longest, limit = max(map(len, group["tokens"])), self.registration.max_token_len
        if 0 < limit <= longest:
            return f"a sequence has {longest} tokens, and the trainer takes fewer than {limit}"
        episodes = len(episode_rows(group))
        if episodes > self._group_size:
            return f"it has {episodes} episodes, but group_size is {self._group_size}"
        if episodes == 1 < self._group_size:
            return "one episode is left, with none to compare it to"
        return None


class RunApiBatches:
    """The client with which a trainer takes batches from a run-api."""

    def __init__(
        self,
        url: str,
        batch_size: int,
        max_token_len: int,
        *,
        checkpoint_dir: str = "checkpoints",
        checkpoint_interval: int = -1,
        wandb_project: str = "rollout",
        wandb_group: str = "",
        patience: float = 300,
    ) -> None:
        self._api = _Connection(url, patience)
        self._shape = {"batch_size": batch_size, "max_token_len": max_token_len}
        self._request = self._shape | {
            "checkpoint_dir": checkpoint_dir,
            "save_checkpoint_interval": checkpoint_interval,
            "wandb_project": wandb_project,
            "wandb_group": wandb_group,
        }
        self._waiting: deque[list[Group]] = deque()

    async def register(self, starting_step: int, num_steps: int) -> None:
        """Raises InputError if the server holds another run."""
        self._request |= {"starting_step": starting_step, "num_steps": num_steps}
        await self._register()
        await self._fetch()  # Environments cannot register before the first request for a batch.

    async def next_batch(self) -> list[Group]:
        """Waits for the oldest batch. Null fields and padding rows are taken out of its groups."""
        while not self._waiting:
            await self._fetch()
            if not self._waiting:
                await asyncio.sleep(POLL_SECONDS)
        groups = ({k: v for k, v in g.items() if v is not None} for g in self._waiting.popleft())
        return list(map(without_padding, groups))

    async def close(self) -> None:
        """The server has no way to take back a batch."""
        if self._waiting:
            logger.info("%d batches from the run-api were not trained on", len(self._waiting))
        self._waiting.clear()

    async def _register(self) -> None:
        await self._api.call("POST", "/register", self._request)
        if (found := await self._api.call("GET", "/info")) != self._shape:
            raise InputError(
                f"the run-api at {self._api.url} holds another run, with {found} and not "
                f"{self._shape}. Restart it, or clear it with GET /reset_data"
            )

    async def _fetch(self) -> None:
        """The server cuts every batch that it can at once, and serves them newest first."""
        before = await self._step()
        answer = await self._api.call("GET", "/batch")
        if answer.get("status") == "error":  # It was restarted.
            await self._register()
        if not answer["batch"]:
            return
        self._waiting.append(answer["batch"])
        for _ in range(await self._step() - before - 1):
            if batch := (await self._api.call("GET", "/batch"))["batch"]:
                self._waiting.appendleft(batch)

    async def _step(self) -> int:
        return (await self._api.call("GET", "/status"))["current_step"]


def _packed(body: Any) -> bytes:
    text = json.dumps(body, allow_nan=False, separators=(",", ":"), default=_listed)
    return gzip.compress(text.encode(), compresslevel=1)


def _listed(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a group cannot hold a {type(value).__name__}")
