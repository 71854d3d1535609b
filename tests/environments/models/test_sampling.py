"""The loop that joins a reply's pieces."""

import random

import pytest

from environments.models.sampling import STOP_CHECK_TOKENS, Completion, Sampling, sample_reply


def counting(rng, window=10_000):
    """Each token is its position. A piece is cut short at random, as a weight update does."""
    asked = []

    async def sample(prompt_ids, sampling):
        asked.append(sampling.max_tokens)
        count = min(rng.randrange(40), sampling.max_tokens, window - len(prompt_ids))
        ids = list(range(len(prompt_ids), len(prompt_ids) + count))
        ending = "length" if count in (sampling.max_tokens, window - len(prompt_ids)) else None
        if stops := [n for n, token in enumerate(ids, 1) if token in sampling.stop_ids]:
            ids, ending = ids[: stops[0]], "stop"
        versions = [len(asked)] * len(ids)
        return Completion(ids, [-token for token in ids], ending or "interrupted", 0, versions)

    return sample, asked


@pytest.mark.parametrize(
    ("stop_ids", "stop_string_at", "window", "last", "ending"),
    [
        ((), None, 10_000, 100, "length"),
        ((70,), None, 10_000, 70, "stop"),
        ((70,), 45, 10_000, 45, "stop"),
        ((), 100, 10_000, 100, "stop"),
        ((), 500, 60, 59, "length"),
    ],
)
async def test_a_reply_is_the_same_in_any_pieces(stop_ids, stop_string_at, window, last, ending):
    for seed in range(50):
        sample, asked = counting(random.Random(seed), window)
        has_stop_string = stop_string_at and (lambda ids: stop_string_at in ids)
        reply = await sample_reply(sample, [0], Sampling(100, 1.0, stop_ids), has_stop_string)
        assert (reply.token_ids, reply.ending) == (list(range(1, last + 1)), ending)
        assert reply.logprobs == [-token for token in reply.token_ids]
        assert (len(reply.versions), reply.versions) == (last, sorted(reply.versions))
        assert max(asked) == (STOP_CHECK_TOKENS if stop_string_at else 100)
