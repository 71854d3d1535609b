"""Transcripts as HTML, for the viewer and for the page that `process` writes.

Whatever a model or a tool wrote is escaped here, and so stays text. The HTML has no script and no
inline style; transcript_view.css styles it.
"""

import html
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from environments.messages import Message
from environments.transcripts.reading import Part, Span, Transcript, parts_of
from environments.transcripts.turns import fork_marks, turn_labels, turns_by_position

STYLE_SHEET = Path(__file__).with_name("transcript_view.css")
MAX_MESSAGE_CHARS = 20_000
MAX_FIELDS = 30

_ROLES = ("system", "user", "assistant", "tool")
_STAGES = ("sandbox", "engine", "parser", "tools", "reward", "snapshot")
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


def escape(text: str) -> str:
    """Control characters become their pictures, and half of a surrogate pair becomes U+FFFD."""

    def picture(match: re.Match[str]) -> str:
        return chr(0x2400 + ord(match[0])) if match[0] < " " else "\ufffd"

    return html.escape(_UNPRINTABLE.sub(picture, text))


def shared_prompt(transcripts: Sequence[Transcript]) -> list[Message]:
    """The messages before any reply with which all of a group's episodes begin."""
    openings = [t.conversations[0] for t in transcripts if t.conversations and t.conversations[0]]
    prompt = []
    for first, *others in zip(*openings, strict=False):
        if first.get("role") not in ("system", "user") or any(m != first for m in others):
            break
        prompt.append(first)
    return prompt


def prompt_html(prompt: Sequence[Message], max_chars: int = MAX_MESSAGE_CHARS) -> str:
    return "".join(_message(message, None, max_chars) for message in prompt)


def transcript_html(
    transcript: Transcript,
    skip: int,
    max_chars: int = MAX_MESSAGE_CHARS,
    advantages: Sequence[float] = (),
) -> str:
    """Without its first `skip` messages, which are the shared prompt. `advantages` are by turn."""
    pieces, count = [_time_bar(transcript)], len(transcript.conversations)
    forks, labels = fork_marks(transcript), turn_labels(transcript, advantages)
    for index, messages in enumerate(transcript.conversations):
        if count > 1:
            pieces.append(f'<p class="sequence">Sequence {index + 1} of {count}</p>')
        messages = messages if index else messages[skip:]
        times = _times(messages, transcript.spans if count == 1 else [])
        turns = turns_by_position(messages, transcript.turns[index] if transcript.turns else [])
        for at, message in enumerate(messages):
            turn = turns.get(at, 0)  # A summary is a second reply of its turn, and gets no label.
            pieces.append(forks.pop(turn - 1, ""))
            pieces.append(_message(message, times.get(at), max_chars, labels.pop(turn, "")))
    pieces += forks.values()  # A branch may end before it has a reply of its own.
    return "".join(pieces) + _info(transcript.info, max_chars)


def reward_parts_html(transcript: Transcript) -> str:
    parts = "".join(
        f"<span>{escape(name[:200])} <b>{'–' if value is None else f'{value:.4g}'}</b></span>"
        for name, value in transcript.reward_parts.items()
    )
    return parts and f'<div class="reward-parts" title="The parts of the reward">{parts}</div>'


def faults_html(transcript: Transcript) -> str:
    return "".join(f'<span class="fault">{fault}</span>' for fault in transcript.faults())


def _times(messages: Sequence[Message], spans: Sequence[Span]) -> dict[int, float]:
    """Seconds by position: each reply's sampling, and on the message after it, its tools."""
    turns: list[dict[str, float]] = []
    for span in spans:
        if span.stage == "engine":
            turns.append(defaultdict(float))
        if turns:
            turns[-1][span.stage] += span.seconds
    replies = [at for at, message in enumerate(messages) if message.get("role") == "assistant"]
    # Spare replies came with the prompt. One spare span is a request that found the context full.
    if len(turns) > len(replies) + 1:
        return {}
    times: dict[int, float] = {}
    for at, turn in zip(replies[max(0, len(replies) - len(turns)) :], turns, strict=False):
        times[at] = turn["engine"]
        if "tools" in turn:
            times[at + 1] = turn["tools"]
    return times


def _time_bar(transcript: Transcript) -> str:
    if not (total := transcript.seconds):
        return ""
    spans = [span for span in transcript.spans if span.stage in _STAGES]
    bars = "".join(
        f'<rect class="stage-{stage}" x="{start / total:.2%}" width="{seconds / total:.2%}" '
        f'height="100%"><title>{stage} {_duration(seconds)}</title></rect>'
        for stage, start, seconds in spans
    )
    sums = {stage: sum(s.seconds for s in spans if s.stage == stage) for stage in _STAGES}
    keys = "".join(
        f'<span class="key stage-{stage}">{stage} {_duration(seconds)}</span>'
        for stage, seconds in sums.items()
        if seconds >= total / 100
    )
    return f'<div class="time-bar"><svg aria-hidden="true">{bars}</svg>{keys}</div>'


def _message(message: Message, seconds: float | None, max_chars: int, label: str = "") -> str:
    role = message.get("role", "text")
    time = "" if seconds is None else f'<span class="took">{_duration(seconds)}</span>'
    parts = "".join(_part(part, max_chars) for part in parts_of(message))
    return (
        f'<section class="message {role if role in _ROLES else "other"}">'
        f"<header>{escape(str(role)[:200])}{label}{time}</header>{parts}</section>"
    )


def _info(info: dict[str, str], max_chars: int) -> str:
    fields = "".join(_fields(info, max_chars))
    return fields and (
        f'<section class="message info"><header>info</header><dl class="result">{fields}</dl>'
        "</section>"
    )


def _part(part: Part, max_chars: int) -> str:
    fields = part.fields
    if fields and len(fields) <= MAX_FIELDS:
        body = f"<dl>{''.join(_fields(fields, max_chars))}</dl>"
    else:
        body = _block(part.text, max_chars)
    if part.kind == "reasoning":
        return f'<details class="reasoning" open><summary>reasoning</summary>{body}</details>'
    name = part.label.removeprefix("call to ")[:200]
    heading = f'<b class="name">{escape(name)}</b>' if part.kind == "call" else ""
    return f'<div class="{part.kind}{" failed" if part.fault else ""}">{heading}{body}</div>'


def _fields(fields: dict[str, str], max_chars: int) -> Iterator[str]:
    for name, text in fields.items():
        wide = ' class="wide"' if len(text) > 60 or "\n" in text.strip() else ""
        yield f"<dt{wide}>{escape(name[:200])}</dt><dd{wide}>{_block(text, max_chars)}</dd>"


def _block(text: str, max_chars: int) -> str:
    # A parser drops the first newline of a <pre>, so that one is ours.
    if (cut := len(text) - max_chars) <= 0:
        return f"<pre>\n{escape(text)}</pre>"
    head, tail = escape(text[: max_chars // 2]), escape(text[-(max_chars // 2) :])
    return f'<pre>\n{head}<span class="cut">{cut:,} characters left out</span>{tail}</pre>'


def _duration(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:.0f} ms"
    return f"{seconds:.1f} s" if seconds < 120 else f"{seconds / 60:.1f} min"
