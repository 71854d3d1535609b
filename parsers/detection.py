"""Names the parser for a chat template, and refuses a template whose format it does not know."""

from parsers.registry import list_parsers


def detect_parser(chat_template: str) -> str:
    if "<tool_call>" in chat_template and '"arguments"' in chat_template.replace("\\", ""):
        return "hermes"
    raise ValueError(f"No known tool-call format was found. Known: {', '.join(list_parsers())}")
