"""A sequence token by token: its text, and the logprob of each token that was trained on."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from environments.transcripts.reading import number, turn_starts
from parsers.masks import NOT_SAMPLED, PLACEHOLDER
from rollout.viewer.runs import NotFound, Run, stamp

MAX_CHARACTER_TOKENS = 4
"""A character has at most four bytes."""


def token_counts(group: Mapping[str, Any], rows: Sequence[int]) -> dict[str, int] | None:
    if not rows or not all(_has_tokens(group, row) for row in rows):
        return None
    masks = [group["masks"][row] for row in rows]
    total = sum(map(len, masks))
    return {"total": total, "sampled": total - sum(mask.count(NOT_SAMPLED) for mask in masks)}


def show_tokens(run: Run, group: Mapping[str, Any], rows: Sequence[int]) -> list[dict[str, Any]]:
    if not token_counts(group, rows):
        raise NotFound("This episode was recorded without its tokens.")
    tokenizer = _find_tokenizer(run)
    return [_sequence(group, row, tokenizer) for row in rows]


def _sequence(group: Mapping[str, Any], row: int, tokenizer: Tokenizer | None) -> dict[str, Any]:
    ids, logprobs = group["tokens"][row], _entry(group, "inference_logprobs", row) or []
    marks = _entry(group, "overrides", row) or {}
    return {
        "ids": ids,
        "texts": list(_texts(ids, tokenizer)) if tokenizer else None,
        "sampled": [mask != NOT_SAMPLED for mask in group["masks"][row]],
        "logprobs": list(map(number, logprobs)),
        "versions": marks.get("policy_versions") or [],
        "turns": turn_starts(marks),
    }


def _texts(ids: Sequence[int], tokenizer: Tokenizer) -> Iterator[str]:
    """What each token adds to the text. A character split over tokens goes to the last of them."""

    def decode(start: int, end: int) -> str:
        return tokenizer.decode(ids[start:end], skip_special_tokens=False)

    # Decoded after the text before it, since some tokenizers drop the space of a first token.
    context = start = 0
    for end in range(1, len(ids) + 1):
        if not 0 <= ids[end - 1] < 2**32 or tokenizer.id_to_token(ids[end - 1]) is None:
            yield f"⟨{ids[end - 1]}⟩"
            context = start = end
            continue
        before, text = decode(context, start), decode(context, end)
        if text.endswith("\ufffd") and end - start < MAX_CHARACTER_TOKENS and end < len(ids):
            yield ""
        else:
            yield text[len(before) :] if text.startswith(before) else decode(start, end)
            context, start = start, end


def _has_tokens(group: Mapping[str, Any], row: int) -> bool:
    tokens, masks = _entry(group, "tokens", row), _entry(group, "masks", row)
    marks = group.get("group_overrides")
    real = not (isinstance(marks, dict) and marks.get(PLACEHOLDER))
    return (
        real
        and isinstance(tokens, list)
        and isinstance(masks, list)
        and len(tokens) == len(masks) > 0
    )


def _entry(group: Mapping[str, Any], name: str, row: int) -> Any:
    column = group.get(name)
    return column[row] if isinstance(column, list) and row < len(column) else None


def _find_tokenizer(run: Run) -> Tokenizer | None:
    checkpoints = [path / "model" for path in run.steps_in("checkpoints").values()]
    paths = (folder / "tokenizer.json" for folder in (run.path, *reversed(checkpoints)))
    return next(filter(None, (_load(path, stamp(path)) for path in paths)), None)


@lru_cache(4)
def _load(path: Path, _stamp: object) -> Tokenizer | None:
    try:
        return Tokenizer.from_file(str(path))
    except Exception:  # It raises nothing more exact, whether the file is missing or damaged.
        return None
