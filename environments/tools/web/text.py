"""Cuts text from the web to size, and says so where it does."""


def clip(text: str, limit: int) -> str:
    """For a title or a line. Never longer than `limit`."""
    return text if len(text) <= limit else text[: limit - 1] + "…"


def cut(text: str, limit: int) -> str:
    """For a whole page. Never longer than `limit`, the notice included."""
    notice = f"\n[Cut at {limit:,} characters.]"
    return text if len(text) <= limit else text[: limit - len(notice)] + notice
