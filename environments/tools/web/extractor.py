"""A program that turns downloaded pages into text, one after another, until its input ends.

In: a line of JSON and then `size` bytes. Out: a line of JSON. It imports nothing of this package.
"""

import json
import resource
import signal
import sys
from contextlib import suppress

import trafilatura
from trafilatura.utils import decode_file

MAX_MEMORY_BYTES = 2**30


def extract(body: bytes, charset: str | None, url: str, is_html: bool) -> tuple[str, str]:
    """The title and the main text, as Markdown."""
    try:
        text = body.decode(charset, errors="replace") if charset else decode_file(body)
    except (LookupError, ValueError):
        text = decode_file(body)
    text = text.removeprefix("\ufeff")
    if not is_html:
        return "", text
    # The library takes a fragment for something other than HTML.
    html = text if "<html" in text[:4096].lower() else f"<html>{text}</html>"
    tree = trafilatura.load_html(html)
    if tree is None:
        return "", ""
    title = " ".join((tree.findtext(".//title") or "").split())
    main = trafilatura.extract(tree, url=url, output_format="markdown", include_links=True)
    return title, main or trafilatura.html2txt(html)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(ValueError, OSError):  # macOS has no such limit.
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
    print("ready", flush=True)
    while line := sys.stdin.buffer.readline():
        job = json.loads(line)
        body = sys.stdin.buffer.read(job["size"])
        texts = extract(body, job["charset"], job["url"], job["is_html"])
        print(json.dumps([text[: job["limit"]] for text in texts]), flush=True)


if __name__ == "__main__":
    main()
