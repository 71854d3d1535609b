"""The tool-call parsers, under the name that environments import them by."""

from parsers import ToolCallParser, get_parser, list_parsers, register_parser

__all__ = ["ToolCallParser", "get_parser", "list_parsers", "register_parser"]
