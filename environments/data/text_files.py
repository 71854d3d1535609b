"""Reads text files as people save them: with a byte-order mark, in UTF-16, or with CRLF."""

import codecs
from pathlib import Path

MIB = 2**20


class InputError(ValueError):
    """A user's file or setting cannot be used. Commands report it without a traceback."""


def read_text(path: Path, what: str, max_mib: int = 1) -> str:
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(max_mib * MIB + 1)
    except OSError as error:
        raise InputError(f"{what}: cannot read {path}: {error.strerror}") from error
    if len(data) > max_mib * MIB:
        raise InputError(f"{what}: {path} is larger than {max_mib} MiB")
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{what}: {path}, line {line}, is not UTF-8. Save it as that") from error
    if "\0" in text:
        raise InputError(f"{what}: {path} is not text, or is UTF-16 without a byte-order mark")
    return text.replace("\r\n", "\n").replace("\r", "\n")
