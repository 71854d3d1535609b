"""A supervised run's conversations as tokens, and which of them each step takes.

Every conversation is encoded whole before the run starts, or else named with its file and line.
The tokens wait in a scratch file, so the driver holds only those of one batch.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from environments.data.conversations import Conversation, conversation_rows
from environments.data.splits import digest_of, share_held_out
from parsers.bridge import TokenBridge
from parsers.masks import NOT_SAMPLED
from rollout.config.schema import SftConfig
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import encode_rows, listed, opening_of
from rollout.reporting.progress import waiting_for
from train.samples import Group

log = logging.getLogger(__name__)

TOKEN_BYTES = 4


@dataclass(frozen=True, slots=True)
class Stored:
    start: int
    length: int
    digest: str
    prompt_digest: str


class SftData:
    def __init__(
        self, config: SftConfig, bridge: TokenBridge, window: int, seed: int, scratch: Path
    ) -> None:
        assert config.data
        self._config, self._seed, self._path = config, seed, scratch / "conversations.tokens"
        self.skipped: list[str] = []
        """Each conversation that was left out: its file, its line and the reason."""
        self.training = self._store(config.data, config.split, bridge, window)
        if config.eval_data:
            self.held_out = self._store(config.eval_data, config.eval_split, bridge, window)
            seen = {each.prompt_digest for each in self.training}
            if shared := sum(each.prompt_digest in seen for each in self.held_out):
                log.warning(f"{shared:,} held-out conversations have a prompt that is trained on.")
        else:
            self.training, self.held_out = _split(self.training, config.eval_share)
        self.steps_per_epoch = math.ceil(len(self.training) / config.batch_size)
        self.longest = max(each.length for each in (*self.training, *self.held_out))
        # Of the text, since some templates write today's date into the tokens.
        self.fingerprint = digest_of([each.digest for each in self.training])

    def batch(self, step: int) -> list[Group]:
        """Depends on the seed and the step alone. An epoch takes each conversation once."""
        epoch, index = divmod(step - 1, self.steps_per_epoch)
        order, size = _order(len(self.training), self._seed, epoch), self._config.batch_size
        return self._read([self.training[i] for i in order[index * size : (index + 1) * size]])

    def held_out_batches(self) -> Iterator[list[Group]]:
        size = self._config.batch_size
        for start in range(0, len(self.held_out), size):
            yield self._read(self.held_out[start : start + size])

    def _store(self, name: str, split: str, bridge: TokenBridge, window: int) -> list[Stored]:
        stored: list[Stored] = []
        faults: list[str] = []
        with waiting_for(lambda: f"{name} to be tokenised ({len(stored):,} conversations so far)"):
            rows = conversation_rows(name, split, self._config.subset)
            with self._path.open("ab") as file:
                for conversation, tokens, masks in encode_rows(rows, bridge, window, faults):
                    stored.append(Stored(file.tell(), len(tokens), *_digests(conversation)))
                    # The complement of an id marks a token without loss.
                    ids = np.array(tokens, np.int32)
                    file.write(np.where(np.array(masks) == NOT_SAMPLED, ~ids, ids).tobytes())
        if faults:
            problem = listed(faults, len(rows))
            if not stored:
                raise ConfigError(problem)
            if not self._config.skip_unusable:
                raise ConfigError(f"{problem}\nMend them, or set sft.skip_unusable=true")
            log.warning(f"{problem}\nThey are left out, and skipped.txt names them all.")
        self.skipped += faults
        return stored

    def _read(self, conversations: Sequence[Stored]) -> list[Group]:
        groups: list[Group] = []
        with self._path.open("rb") as file:
            for each in conversations:
                file.seek(each.start)
                ids = np.frombuffer(file.read(each.length * TOKEN_BYTES), np.int32)
                tokens, masks = np.where(ids < 0, ~ids, ids), np.where(ids < 0, NOT_SAMPLED, ids)
                groups.append({"tokens": [tokens], "masks": [masks]})
        return groups


def _digests(conversation: Conversation) -> tuple[str, str]:
    whole = conversation.messages, conversation.tools, sorted(conversation.context)
    return digest_of(whole)[:16], digest_of(opening_of(conversation))[:16]


def _split(conversations: list[Stored], share: float) -> tuple[list[Stored], list[Stored]]:
    """By prompt, since an export has several answers to each, and one would give another away."""
    prompts = sorted({each.prompt_digest for each in conversations})
    chosen = set(prompts[: share_held_out(len(prompts), share) or 0])
    return (
        [each for each in conversations if each.prompt_digest not in chosen],
        [each for each in conversations if each.prompt_digest in chosen],
    )


@lru_cache(1)
def _order(count: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)
