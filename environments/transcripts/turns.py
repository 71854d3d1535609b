"""HTML that numbers a transcript's turns, gives each its credit, and marks where it forks.

It holds only numbers and our own words, so nothing here needs escaping.
"""

from collections.abc import Sequence

from environments.messages import Message
from environments.transcripts.reading import Transcript


def turns_by_position(messages: Sequence[Message], turns: Sequence[int]) -> dict[int, int]:
    """The turns are the last replies. Any before them came with the prompt."""
    replies = [at for at, message in enumerate(messages) if message.get("role") == "assistant"]
    return dict(zip(reversed(replies), reversed(turns), strict=False))


def turn_labels(transcript: Transcript, advantages: Sequence[float]) -> dict[int, str]:
    """By turn. An advantage that all turns have is left to the episode's header."""
    labels = {turn: f"turn {turn}" for turns in transcript.turns for turn in turns}
    for turn, reward in enumerate(transcript.turn_rewards, 1):
        if turn in labels and reward is not None:
            labels[turn] += f" · reward <b>{_figure(reward)}</b>"
    for turn, advantage in enumerate(advantages if len(set(advantages)) > 1 else (), 1):
        if turn in labels:
            tone, sign = ("good", "+") if advantage > 0 else ("bad" if advantage else "", "")
            labels[turn] += f' · advantage <b class="{tone}">{sign}{_figure(advantage)}</b>'
    return {turn: f'<span class="turn">{label}</span>' for turn, label in labels.items()}


def fork_marks(transcript: Transcript) -> dict[int, str]:
    """By the last turn before the fork."""
    names = list(map(str, transcript.branch))
    return {
        turn: f'<p class="fork">Forks after turn {turn}, into branch {".".join(names[:depth])}</p>'
        for depth, turn in enumerate(transcript.forked_after if names else (), 2)
    }


def _figure(value: float) -> str:
    return f"{value or 0:.3g}".replace("-", "\N{MINUS SIGN}")
