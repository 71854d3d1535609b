"""A policy that says what it is told to, behind the interface of an engine."""

import asyncio
from types import SimpleNamespace

from environments.models.managed_server import AppendOnlyServer, inline_reader
from parsers import get_parser
from parsers.bridge import TokenBridge
from tests.parsers.families import FAMILIES

QWEN = FAMILIES["qwen3"]


class ScriptedEngine:
    """Spells each reply with as many tokens as it can, which encoding its text again would not."""

    config = SimpleNamespace(model_name="scripted")

    def __init__(self, replies, family=QWEN):
        self.family = family
        self.replies = [r if isinstance(r, Exception) else self._spell(r) for r in replies]
        self.calls = []
        self._cut = None

    def _spell(self, text):
        tokenizer, ids = self.family.tokenizer(), []
        for token in self.family.encode(text):
            piece = tokenizer.convert_ids_to_tokens(token)
            whole = token in tokenizer.added_tokens_decoder
            ids += [token] if whole else tokenizer.convert_tokens_to_ids(list(piece))
        return ids

    async def tokens_and_logprobs_completion(
        self, *, input_ids, max_tokens, stop_token_ids, prompt, **rest
    ):
        await asyncio.sleep(0)
        resumed = self._cut and self._cut[0] == input_ids
        reply = self._cut[1] if resumed else self.replies.pop(0)
        if isinstance(reply, Exception):
            raise reply
        ids = reply[:max_tokens]
        self._cut = (input_ids + ids, reply[max_tokens:]) if len(reply) > max_tokens else None
        version = len(self.calls)
        logprobs = [-version - index / 1000 for index in range(1, len(ids) + 1)]
        self.calls.append(SimpleNamespace(prompt=input_ids, ids=ids, logprobs=logprobs, **rest))
        ending = "stop" if ids[-1] in stop_token_ids else "length"
        return (
            input_ids,
            [ids],
            [logprobs],
            [{"type": ending, "policy_versions": [version] * len(ids)}],
        )

    def server(self, **options):
        tokenizer = self.family.tokenizer()
        return AppendOnlyServer(
            self,
            tokenizer,
            bridge=TokenBridge(tokenizer, stop_ids=self.family.stop_ids()),
            read_reply=inline_reader(get_parser(self.family.parser)),
            **options,
        )

    def assert_trained_as_sampled(self, nodes):
        """Every sampled token is trained once, after the very ids that it was sampled after."""
        trained = [
            (node.tokens[:index], token, logprob)
            for node in nodes
            for index, (token, mask, logprob) in enumerate(
                zip(node.tokens, node.masked_tokens, node.logprobs, strict=True)
            )
            if (mask, logprob) != (-100, 1.0)
            if mask == token
        ]
        sampled = [
            (call.prompt + call.ids[:index], token, call.logprobs[index])
            for call in self.calls
            for index, token in enumerate(call.ids)
        ]
        assert sampled
        assert sorted(trained) == sorted(sampled)
        assert sum(mask != -100 for node in nodes for mask in node.masked_tokens) == len(sampled)


def calling(*calls, family=QWEN):
    return family.write_calls(list(calls)) + family.call_end


def answer(text, family=QWEN):
    return text + family.answer_end
