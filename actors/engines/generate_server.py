"""Serves the engines as SGLang's /generate, for external environments that feed the run."""

import asyncio
import hmac
import uuid
from pathlib import Path
from typing import Any

from aiohttp import web
from pydantic import BaseModel, Field, NonNegativeInt, PositiveInt, ValidationError

from actors.engines.client import EngineClient
from actors.model_files import load_tokenizer
from actors.plan import Plan
from actors.rpc.registry import Registry, Subscriber
from actors.rpc.status import Status
from actors.worker_process import scratch_folder
from environments.models.sampling import Completion, Sampling, sample_reply
from environments.outcome import EpisodeLost

MAX_REQUEST_BYTES = 32 * 2**20


class _Parameters(BaseModel):
    n: int = Field(default=1, ge=1, le=256)
    max_new_tokens: PositiveInt = 128
    temperature: float = Field(default=1.0, ge=0, allow_inf_nan=False)
    stop_token_ids: list[NonNegativeInt] | None = None


class _Request(BaseModel):
    input_ids: list[NonNegativeInt] = Field(min_length=1)
    sampling_params: _Parameters = _Parameters()


class GenerateServer(Subscriber):
    def __init__(self) -> None:
        self._folder = scratch_folder("generate")
        app = web.Application(client_max_size=MAX_REQUEST_BYTES)
        app.router.add_post("/generate", self._generate)
        app.router.add_get("/health", self._health)
        app.router.add_get("/health_generate", self._health)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)

    async def start(self, plan: Plan) -> None:
        config = plan.run_api
        assert config and plan.model and plan.engine.context_length
        self._context_length = plan.engine.context_length
        self._registry = Registry(plan.cluster.start_timeout)
        self._key = config.api_key and config.api_key.get_secret_value()
        self._tokenizer = load_tokenizer(plan.model.unpack(Path(self._folder.name)))
        self._stop_ids = plan.model.bridge(self._tokenizer, plan.template_kwargs).stop_ids
        await self._runner.setup()
        await web.TCPSite(self._runner, config.host, config.port, backlog=2048).start()

    async def status(self) -> Status:
        return Status()

    async def close(self) -> None:
        self._folder.cleanup()
        await self._runner.cleanup()

    async def _health(self, request: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def _generate(self, request: web.Request) -> web.Response:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if self._key and not hmac.compare_digest(given, f"Bearer {self._key}".encode()):
            return _refusal(401, "The key is wrong.")
        try:
            asked = _Request.model_validate_json(await request.read())
        except ValidationError as error:
            fault = error.errors()[0]
            return _refusal(400, f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}")
        prompt, parameters = asked.input_ids, asked.sampling_params
        if max(prompt) >= len(self._tokenizer):
            return _refusal(400, f"{max(prompt)} is not a token of this model.")
        if (left := self._context_length - len(prompt)) < 1:
            limit = f"the model's context length ({self._context_length} tokens)"
            return _refusal(400, f"The input ({len(prompt)} tokens) is longer than {limit}.")
        stop_ids = tuple(parameters.stop_token_ids or self._stop_ids)
        sampling = Sampling(min(left, parameters.max_new_tokens), parameters.temperature, stop_ids)
        engine = EngineClient(self._registry, uuid.uuid4().hex)
        try:
            calls = (sample_reply(engine.sample, prompt, sampling) for _ in range(parameters.n))
            replies = [self._reply(reply, len(prompt)) for reply in await asyncio.gather(*calls)]
        except EpisodeLost as error:
            return _refusal(503, error.lost.cause)
        return web.json_response(replies if parameters.n > 1 else replies[0])

    def _reply(self, completion: Completion, prompt_tokens: int) -> dict[str, Any]:
        pairs = zip(completion.logprobs, completion.token_ids, strict=True)
        return {
            "text": self._tokenizer.decode(completion.token_ids, skip_special_tokens=True),
            "output_ids": completion.token_ids,
            "meta_info": {
                "finish_reason": {"type": completion.ending},
                "prompt_tokens": prompt_tokens,
                "completion_tokens": len(completion.token_ids),
                "output_token_logprobs": [[logprob, token, None] for logprob, token in pairs],
                "policy_versions": completion.versions,
            },
        }


def _refusal(status: int, message: str) -> web.Response:
    return web.json_response({"error": {"message": message}}, status=status)
