"""The routes that atroposlib's clients ask of an SGLang or vLLM server.

/generate gives exact tokens. The completion and chat routes give text, and answer the health
check without which those clients send nothing.
"""

import hmac
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from aiohttp import web
from pydantic import AliasChoices, BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError

from environments.models.asked import Asked
from environments.models.managed_server import AppendOnlyServer, ContextFull
from environments.models.sampling import Completion
from environments.outcome import EpisodeLost

MAX_REQUEST_BYTES = 32 * 2**20
SGLANG_MAX_TOKENS = 128
_LIMITS = AliasChoices("max_tokens", "max_new_tokens", "max_completion_tokens")

Ids = Annotated[list[NonNegativeInt], Field(min_length=1)]
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class _Parameters(BaseModel):
    """Any other field is passed on, and gets a warning if it has no effect."""

    model_config = ConfigDict(extra="allow")

    n: int | None = Field(default=1, ge=1, le=256)
    max_tokens: int | None = Field(default=None, ge=1, validation_alias=_LIMITS)
    temperature: float | None = Field(default=1.0, ge=0, allow_inf_nan=False)
    stop: str | list[str | NonNegativeInt] | None = None
    stop_token_ids: list[NonNegativeInt] | None = None


class _SGLangRequest(BaseModel):
    input_ids: Ids
    sampling_params: _Parameters = _Parameters()


class _TokenPrompt(BaseModel):
    prompt_token_ids: Ids


class _VllmRequest(_Parameters):
    prompt: _TokenPrompt
    logprobs: int = Field(default=0, ge=0, le=0, exclude=True)


class _TextRequest(_Parameters):
    prompt: Annotated[str, Field(min_length=1)] | Ids


class _ChatRequest(_Parameters):
    messages: list[dict[str, Any]] = Field(min_length=1)
    tools: list[dict[str, Any]] | None = None


def generate_app(open_episode: Callable[[], AppendOnlyServer], key: str | None) -> web.Application:
    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        is_keyed = key and request.method == "POST"
        if is_keyed and not hmac.compare_digest(given, f"Bearer {key}".encode()):
            return _refusal(401, "The key is wrong.")
        try:
            return await handler(request)
        except ValidationError as error:
            fault = error.errors()[0]
            return _refusal(400, f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}")
        except ContextFull as error:
            return _refusal(400, f"The input is longer than the model's context length: {error}.")
        except ValueError as error:
            return _refusal(400, str(error))
        except EpisodeLost as error:
            return _refusal(503, error.lost.cause)

    def route(answer: Callable[[AppendOnlyServer, Any], Awaitable[Any]]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            if not isinstance(body := await request.json(), dict):
                raise ValueError("The request must be a JSON object.")
            if body.pop("stream", False):
                raise ValueError("This server does not stream. Leave out `stream`.")
            return web.json_response(await answer(open_episode(), body))

        return handle

    app = web.Application(client_max_size=MAX_REQUEST_BYTES, middlewares=[guarded])
    app.router.add_post("/generate", route(_generate))
    for prefix in ("", "/v1"):  # A client's base_url may have either form.
        app.router.add_post(f"{prefix}/completions", route(_complete))
        app.router.add_post(f"{prefix}/chat/completions", route(_chat))
    app.router.add_get("/health", _health)
    app.router.add_get("/health_generate", _health)
    return app


async def _health(request: web.Request) -> web.Response:
    return web.json_response({"status": "ok"})


async def _complete(server: AppendOnlyServer, body: Any) -> Any:
    request = _TextRequest.model_validate(body)
    if not isinstance(request.prompt, str):
        _check_ids(server, request.prompt)
    return (await server.completion(**request.model_dump())).model_dump(mode="json")


async def _chat(server: AppendOnlyServer, body: Any) -> Any:
    request = _ChatRequest.model_validate(body)
    return (await server.chat_completion(**request.model_dump())).model_dump(mode="json")


async def _generate(server: AppendOnlyServer, body: Any) -> Any:
    if "prompt" in body and "input_ids" not in body:
        request = _VllmRequest.model_validate(body)
        replies = await _sample(server, request.prompt.prompt_token_ids, request)
        return {
            "text": [text for text, _ in replies],
            "logprobs": [
                [[{token: logprob}] for token, logprob in zip(r.token_ids, r.logprobs, strict=True)]
                for _, r in replies
            ],
            "finish_reasons": [reply.ending for _, reply in replies],
        }
    asked = _SGLangRequest.model_validate(body)
    replies = await _sample(server, asked.input_ids, asked.sampling_params)
    answers = [_as_sglang(text, reply, len(asked.input_ids)) for text, reply in replies]
    return answers if len(answers) > 1 else answers[0]


async def _sample(
    server: AppendOnlyServer, prompt: list[int], parameters: _Parameters
) -> list[tuple[str, Completion]]:
    _check_ids(server, prompt)
    limit = {"max_tokens": parameters.max_tokens or SGLANG_MAX_TOKENS}
    return await server.sample_ids(
        prompt, Asked.of(parameters.model_dump(exclude={"prompt"}) | limit)
    )


def _check_ids(server: AppendOnlyServer, ids: list[int]) -> None:
    if max(ids) >= len(server.tokenizer):
        raise ValueError(f"{max(ids)} is not a token of this model.")


def _as_sglang(text: str, reply: Completion, prompt_tokens: int) -> dict[str, Any]:
    pairs = zip(reply.logprobs, reply.token_ids, strict=True)
    return {
        "text": text,
        "output_ids": reply.token_ids,
        "meta_info": {
            "finish_reason": {"type": reply.ending},
            "prompt_tokens": prompt_tokens,
            "completion_tokens": len(reply.token_ids),
            "output_token_logprobs": [[logprob, token, None] for logprob, token in pairs],
            "policy_versions": reply.versions,
        },
    }


def _refusal(status: int, message: str) -> web.Response:
    return web.json_response({"error": {"message": message}}, status=status)
