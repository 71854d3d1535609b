"""Reads text files as people save them: with a byte-order mark, in UTF-16, or with CRLF."""

import codecs
from pathlib import Path

from rollout.errors import ConfigError

MAX_BYTES = 2**20


def read_text(path: Path, what: str) -> str:
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{what}: cannot read {path}: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise ConfigError(f"{what}: {path} is larger than 1 MiB")
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{what}: {path}, line {line}, is not UTF-8. Save it as that") from error
    if "\0" in text:
        raise ConfigError(f"{what}: {path} is not text, or is UTF-16 without a byte-order mark")
    return text.replace("\r\n", "\n").replace("\r", "\n")
