"""Scores given ids on a vLLM server that is already running."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from environments.models.managed_server import ContextFull
from environments.models.transport import Transport, key_from_environment
from environments.outcome import EpisodeLost, Lost
from train.teacher_config import TeacherConfig

T = TypeVar("T")
MAX_REQUESTS = 256


class RemoteTeacher:
    """Each call raises EpisodeLost once its retries are spent."""

    def __init__(self, config: TeacherConfig, timeout: float, retries: int) -> None:
        assert config.base_url
        root = config.base_url.rstrip("/").removesuffix("/v1")
        key = config.api_key.get_secret_value() if config.api_key else key_from_environment(root)
        self._transport = Transport(root, key, timeout, config.max_batch or MAX_REQUESTS, retries)
        self._named = {"model": config.model} if config.model else {}

    async def score(self, sequences: list[list[int]]) -> list[list[float]]:
        """For each sequence, the logprob at temperature 1 of every token but the first."""
        return await asyncio.gather(*map(self._score, sequences))

    async def encode(self, text: str) -> tuple[list[int], int]:
        """Returns the text's ids, and the server's context length."""
        body = {"prompt": text, "add_special_tokens": False}
        return await self._post("/tokenize", body, lambda a: (a["tokens"], a["max_model_len"]))

    async def decode(self, ids: list[int]) -> str:
        return await self._post("/detokenize", {"tokens": ids}, lambda answer: answer["prompt"])

    async def _score(self, ids: list[int]) -> list[float]:
        def read(answer: Any) -> list[float]:
            scores = zip(ids[1:], answer["choices"][0]["prompt_logprobs"][1:], strict=True)
            return [own[str(token)]["logprob"] for token, own in scores]

        # For such a request vLLM reads no prefix cache, and applies no sampling settings.
        body = {"prompt": ids, "max_tokens": 1, "prompt_logprobs": 0}
        return await self._post("/v1/completions", body, read)

    async def _post(self, path: str, body: dict[str, Any], read: Callable[[Any], T]) -> T:
        try:
            return await self._transport.post(path, self._named | body, read)
        except ContextFull as error:
            raise EpisodeLost(Lost.to(error, "teacher")) from None
        except EpisodeLost as error:
            raise EpisodeLost(replace(error.lost, stage="teacher")) from None
