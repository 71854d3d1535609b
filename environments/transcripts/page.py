"""Writes groups as one HTML page, which loads nothing and runs nothing."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

from environments.data.jsonl import write_atomic
from environments.transcripts import html as view
from environments.transcripts.reading import as_text, transcripts_of

__all__ = ["as_text", "write_page"]

MAX_PAGE_CHARS = 50_000_000

_HEAD = """\
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { margin: 1.5rem }
.group { border-top: 1px solid var(--line) }
.group > summary { padding: .5rem 0; white-space: nowrap; overflow: hidden;
  text-overflow: ellipsis }
.group > .episodes { overflow-x: auto; padding-bottom: 1rem }
</style>
"""


def write_page(groups: Iterable[Mapping[str, Any]], path: Path) -> None:
    """Groups past MAX_PAGE_CHARS are counted and left out, so that a browser can open it."""
    write_atomic(path, _page(groups, view.escape(path.stem)))


def _page(groups: Iterable[Mapping[str, Any]], title: str) -> Iterator[str]:
    yield f"{_HEAD}<style>\n{view.STYLE_SHEET.read_text()}</style>\n"
    yield f"<title>{title}</title>\n<h1>{title}</h1>\n"
    size = left_out = 0
    for number, group in enumerate(groups, 1):
        if size < MAX_PAGE_CHARS:
            yield (text := "".join(_group(number, group)))
            size += len(text)
        else:
            left_out += 1
    if left_out:
        yield f"<p>{left_out} more groups are in the data file only.</p>\n"


def _group(number: int, group: Mapping[str, Any]) -> Iterator[str]:
    transcripts = transcripts_of(group)
    prompt = view.shared_prompt(transcripts)
    yield f'<details class="group"{" open" if number == 1 else ""}><summary><b>Group {number}</b>'
    yield f" · mean reward {fmean(group['scores']):.3g} · "
    yield f"{view.escape(transcripts[0].request[:200])}</summary>\n"
    yield f'<div class="prompt">{view.prompt_html(prompt)}</div><div class="episodes">\n'
    for index, transcript in enumerate(transcripts):
        reward = group["scores"][transcript.rows[0]]
        yield f'<article class="episode"><header><b>Episode {index}</b>'
        yield f"<span>reward <b>{reward:g}</b></span>{view.faults_html(transcript)}"
        yield f"{view.reward_parts_html(transcript)}</header>"
        yield f"{view.transcript_html(transcript, len(prompt))}</article>\n"
    yield "</div></details>\n"
