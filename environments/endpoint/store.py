"""Keeps an episode's replies, for the requests that name one instead of sending it again."""

from typing import Any, TypeVar

from environments.endpoint.anthropic_request import MessagesRequest, Turn
from environments.endpoint.errors import Refused
from environments.endpoint.responses_request import Item, Reference, ResponsesRequest, read_items

T = TypeVar("T")


class ResponseStore:
    def __init__(self) -> None:
        self._conversations: dict[str, list[Item]] = {}
        self._outputs: dict[str, Item] = {}
        self._shared: dict[Item, Item] = {}
        """Most agents send their whole history each turn, and one copy of it is enough."""

    def input_of(self, asked: ResponsesRequest) -> list[Item]:
        previous = asked.previous_response_id
        items = _found(self._conversations, previous, "previous_response") if previous else []
        return items + [
            _found(self._outputs, item.id, "item") if isinstance(item, Reference) else item
            for item in asked.input
        ]

    def keep(self, items: list[Item], response: dict[str, Any]) -> None:
        output = read_items(response["output"])
        self._outputs.update(zip((item["id"] for item in response["output"]), output, strict=True))
        shared = [self._shared.setdefault(item, item) for item in items + output]
        self._conversations[response["id"]] = shared


class ThreadStore:
    def __init__(self) -> None:
        self._threads: dict[str, MessagesRequest] = {}

    def whole(self, asked: MessagesRequest) -> MessagesRequest:
        if not asked.thread or asked.thread.type == "create":
            return asked
        return asked.after(_found(self._threads, asked.thread.previous_message_id, "thread"))

    def keep(self, asked: MessagesRequest, message: dict[str, Any]) -> None:
        turns = [*asked.messages, Turn.model_validate(message)]
        self._threads[message["id"]] = asked.model_copy(update={"messages": turns})


def _found(kept: dict[str, T], key: str, kind: str) -> T:
    if key not in kept:
        reason = "Its request did not ask to store it, or was another episode's."
        raise Refused(400, f"{kind}_not_found", f"There is no {kind} {key!r:.80}. {reason}")
    return kept[key]
