"""Answers one episode's requests, in whichever API they come."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from openai.types.chat import ChatCompletion

from environments.endpoint import anthropic_reply, responses_reply
from environments.endpoint.anthropic_request import MessagesRequest, Turn
from environments.endpoint.chat import ChatRequest, chunks
from environments.endpoint.errors import Refused
from environments.endpoint.history import History
from environments.endpoint.reply import Reply, words_of
from environments.endpoint.responses_request import ResponsesRequest, as_messages, read_items
from environments.endpoint.store import ResponseStore, ThreadStore
from environments.thoughts import thought_of

MODEL_NAME = "policy"

Chat = Callable[[ChatRequest], Awaitable[ChatCompletion]]
CountTokens = Callable[[ChatRequest], int]
Answer = dict[str, Any] | Iterable[dict[str, Any]]
"""A body, or the events of a stream."""


class Session:
    def __init__(self, chat: Chat, count_tokens: CountTokens | None) -> None:
        self._chat, self._count_tokens = chat, count_tokens
        self._responses, self._threads = ResponseStore(), ThreadStore()
        self._history = History(restores_dropped_thoughts=True)
        # Chat shows a thought in the text, so an agent that takes it out means to.
        self._chat_history = History(restores_dropped_thoughts=False)

    async def complete(self, body: Any) -> Answer:
        asked = ChatRequest.model_validate(body)
        prompt = self._chat_history.prompt_for(asked)
        completion = (await self._chat(prompt.request)).model_dump(exclude_unset=True)
        for message in (choice["message"] for choice in completion["choices"]):
            self._chat_history.remember(prompt, message)
            # LiteLLM moves a thought from the text to a field of its own.
            if not message.get("reasoning_content") and (thought := thought_of(message)):
                moved = message | {"content": words_of(message), "reasoning_content": thought}
                self._chat_history.remember(prompt, moved, message)
        with_usage = bool((asked.stream_options or {}).get("include_usage"))
        return chunks(completion, with_usage) if asked.stream else completion

    async def respond(self, body: Any) -> Answer:
        asked = ResponsesRequest.model_validate(body)
        items = self._responses.input_of(asked)
        prompt = self._history.prompt_for(asked.for_chat(items))
        reply = Reply.of(await self._chat(prompt.request))
        response = responses_reply.response_to(asked, reply, MODEL_NAME)
        (shown,) = as_messages(read_items(response["output"]))
        self._history.remember(prompt, shown, reply.message)
        if asked.store is not False:
            self._responses.keep(items, response)
        return responses_reply.events(response) if asked.stream else response

    async def message(self, body: Any) -> Answer:
        asked = self._threads.whole(MessagesRequest.model_validate(body))
        if asked.messages[-1].role == "assistant":
            advice = "The conversation must end with a user message."
            raise Refused(400, "invalid_request", f"Prefill is not supported. {advice}")
        prompt = self._history.prompt_for(asked.for_chat())
        reply = Reply.of(await self._chat(prompt.request))
        message = anthropic_reply.message_of(reply, asked.shows_thinking, MODEL_NAME)
        (shown,) = Turn.model_validate(message).for_chat()
        self._history.remember(prompt, shown, reply.message)
        if asked.thread:
            self._threads.keep(asked, message)
        return anthropic_reply.events(message) if asked.stream else message

    async def count_response(self, body: Any) -> Answer:
        asked = ResponsesRequest.model_validate(body)
        count = self._count(asked.for_chat(self._responses.input_of(asked)))
        return {"object": "response.input_tokens", "input_tokens": count}

    async def count_message(self, body: Any) -> Answer:
        asked = self._threads.whole(MessagesRequest.model_validate(body))
        return {"input_tokens": self._count(asked.for_chat())}

    async def list_models(self, body: None) -> Answer:
        """Has the fields of both vendors."""
        model = {"id": MODEL_NAME, "object": "model", "created": 0, "owned_by": "rollout"}
        model |= {"type": "model", "display_name": MODEL_NAME, "created_at": "1970-01-01T00:00:00Z"}
        return {"object": "list", "data": [model], "has_more": False}

    def _count(self, request: ChatRequest) -> int:
        if self._count_tokens is None:
            raise Refused(400, "invalid_request", "With engine=openai, tokens cannot be counted.")
        return self._count_tokens(self._history.prompt_for(request).request)
