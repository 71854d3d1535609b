"""Model text formats: tool-call parsers and chat-template token bridging.

No text makes a built-in parser raise, and each takes time linear in its input.
"""

# Importing a format registers its parsers.
from parsers import (  # noqa: F401
    json_formats,
    literal_formats,
    llama_format,
    message_formats,
    tagged_formats,
)
from parsers.detection import detect_parser
from parsers.registry import ToolCallParser, get_parser, list_parsers, register_parser
from parsers.reply import Function, Malformed, Reply, ToolCall

__all__ = [
    "Function",
    "Malformed",
    "Reply",
    "ToolCall",
    "ToolCallParser",
    "detect_parser",
    "get_parser",
    "list_parsers",
    "register_parser",
]
