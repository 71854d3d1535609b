"""Finds images, audio and video in a message. A token sequence has no place for them."""

import re
from collections.abc import Mapping
from typing import Any

ONLY_TEXT = "Images, audio and video are not supported"
_MEDIA = re.compile(r"(?:input_)?(?:image|audio|video)s?(?:_url|_embeds|_pil)?")


def media_in(message: Mapping[str, Any]) -> str | None:
    """The type or the key under which a message holds media, in a part or beside its content."""
    content = message.get("content")
    parts = content if isinstance(content, list | tuple) else [content]
    for holder in (message, *(part for part in parts if isinstance(part, Mapping))):
        # In a table, each part has the keys of all the others too, with nothing under them.
        filled = (key for key, value in holder.items() if not _is_empty(value))
        for name in (holder.get("type"), *filled):
            if isinstance(name, str) and _MEDIA.fullmatch(name):
                return name
    return None


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, str | list | tuple | dict) and not value)
