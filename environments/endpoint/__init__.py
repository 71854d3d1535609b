"""The endpoint for agents that users bring, in OpenAI's two APIs and Anthropic's.

Every API is translated to chat, so all are trained alike.
"""

from environments.endpoint.chat import ChatRequest
from environments.endpoint.errors import PolicyError, Refused
from environments.endpoint.server import MAX_REQUEST_BYTES, Endpoint, EndpointServer
from environments.endpoint.session import MODEL_NAME, Chat

__all__ = [
    "MAX_REQUEST_BYTES",
    "MODEL_NAME",
    "Chat",
    "ChatRequest",
    "Endpoint",
    "EndpointServer",
    "PolicyError",
    "Refused",
]
