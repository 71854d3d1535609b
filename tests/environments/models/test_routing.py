"""The sampler's experts, from an engine's pieces to the trainer's samples."""

import json
import random
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from actors.episodes.episode import _for_reward
from actors.episodes.model_client import ModelClient
from environments.agent_loop import AgentResult
from environments.atropos.collected import episodes_of, made_exact
from environments.episode import snapshot
from environments.models.sampling import Completion
from environments.outcome import Scored, Timing, scored_data_group
from environments.task import Task
from parsers import get_parser
from tests.environments.scripted import QWEN, ScriptedEngine
from train.config import AlgorithmConfig
from train.samples import read_samples


class RoutingEngine(ScriptedEngine):
    """A token's row holds its position and its id. Pieces end at random, and some are empty."""

    def __init__(self):
        super().__init__([])
        self._rng, self.rows = random.Random(0), 0
        self._words = QWEN.encode("one two three, four five!")

    async def sample(self, prompt_ids, sampling):
        count = min(self._rng.randrange(8), sampling.max_tokens)
        ids, routing = self._rng.choices(self._words, k=count), None
        if ids and sampling.routing_from is not None:
            routing = rows_of(prompt_ids + ids)[sampling.routing_from :]
            self.rows += len(routing)
        return Completion(ids, [-1.0] * count, "interrupted", routing=routing)


def rows_of(tokens):
    return np.array([[pair] for pair in enumerate(tokens[:-1])], np.uint16)


def result_of(server):
    return AgentResult([], managed_state=server.get_state())


def assert_routed_in_full(group):
    samples = read_samples(json.loads(json.dumps(group)), AlgorithmConfig())
    assert samples
    for sample in samples:
        np.testing.assert_array_equal(sample.routing, rows_of(sample.tokens))


async def converse(server, messages, turns, **asked):
    for _ in range(turns):
        messages.append({"role": "user", "content": "Go on."})
        reply = await server.chat_completion(messages=messages, max_tokens=40, **asked)
        messages.append(reply.choices[0].message.model_dump(exclude_none=True))


@pytest.mark.parametrize("asked", [{}, {"stop": "!"}, {"n": 3, "stop": ","}])
async def test_every_token_but_the_last_has_its_experts_once(asked):
    server = (engine := RoutingEngine()).server(keeps_routing=True)
    await converse(server, [], 3, **asked)
    assert len(server.current_nodes) == 1 + 3 * (asked.get("n", 1) - 1)
    assert asked or engine.rows == len(server.current_nodes[0].tokens) - 1
    assert_routed_in_full(scored_data_group([Scored.of(result_of(server), 1, 1)], "g", 1))


async def test_plain_prompts_keep_their_experts_in_a_group_that_the_environment_built():
    server = RoutingEngine().server(keeps_routing=True)
    await server.completion(prompt="Count:", max_tokens=9)
    await server.completion(prompt=server.current_nodes[0].full_text + " more", max_tokens=9, n=2)
    nodes = server.current_nodes
    group = {"tokens": [n.tokens for n in nodes], "masks": [n.masked_tokens for n in nodes]}
    group = made_exact(group | {"scores": [0, 1]}, nodes, server.tokenizer)
    assert_routed_in_full(group)
    assert_routed_in_full(scored_data_group(episodes_of(group), "g", 1))


@pytest.mark.parametrize("keeps_routing", [True, False])
async def test_snapshots_hold_routing_only_if_it_is_kept(keeps_routing):
    engine, task, messages = RoutingEngine(), Task(None), []
    await converse(first := engine.server(keeps_routing=keeps_routing), messages, 2)
    between = snapshot.Snapshot(AgentResult(messages), first.save(), Timing(0), b"")
    second = engine.server(keeps_routing=keeps_routing)
    second.restore(snapshot.decode(saved := snapshot.encode(between, task), task).threads)
    await converse(second, messages, 1)
    finished = snapshot.encode(replace(Scored.of(result_of(second), 1, 1), timing=Timing(0)), task)
    group = scored_data_group([snapshot.decode(finished, task)], "g", 1)
    if keeps_routing:
        assert_routed_in_full(group)
    else:
        assert not engine.rows and "routing" not in f"{saved} {finished} {group}"


@pytest.mark.parametrize(
    ("replays", "evaluates", "is_kept"),
    [(True, False, True), (True, True, False), (False, False, False)],
)
async def test_only_episodes_to_replay_ask_for_routing(replays, evaluates, is_kept, tmp_path):
    plan, server = mock.MagicMock(), (engine := RoutingEngine()).server()
    plan.engine.configure_mock(is_outside=False, context_length=None)
    plan.train.replay_routing = replays
    plan.model.bridge.return_value, plan.load_parser.return_value = (
        server._bridge,
        get_parser("hermes"),
    )
    server.tokenizer.save_pretrained(tmp_path)
    with mock.patch("actors.episodes.model_client.EngineClient", return_value=engine):
        episode = ModelClient(plan, tmp_path, None).open_episode(evaluates=evaluates)
    await converse(episode, [], 1)
    assert bool(engine.rows) == is_kept


async def test_a_reward_is_sent_no_routing():
    await converse(server := RoutingEngine().server(keeps_routing=True), [], 1)
    (sent,), (kept,) = _for_reward(result_of(server)).managed_state["nodes"], server.current_nodes
    assert sent.tokens == kept.tokens and kept.metadata.keys() - sent.metadata.keys() == {"routing"}
