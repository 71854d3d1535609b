"""An environment tokenises its own transcript, and still trains on the ids that were sampled."""

import copy
from types import SimpleNamespace

import pytest
from atroposlib.utils.tokenize_for_trainer import tokenize_for_trainer

from environments.atropos.collected import UNSAMPLED, episodes_of, made_exact
from environments.atropos.tokenizer import giving_lists
from environments.models.manager import Models
from tests.environments.scripted import QWEN, ScriptedEngine, answer
from tests.parsers.families import FAMILIES
from train.config import AlgorithmConfig
from train.samples import read_samples

THOUGHT = "<think>\nIt's résumé 二.\n</think>\n\n"


class Game:
    """Calls the model as an Atropos environment does, with a request for each turn."""

    def __init__(self, *replies, family=QWEN):
        self.engine = ScriptedEngine([answer(text, family) for text in replies], family)
        self.servers = []
        self.server = Models(self.engine.server, on_open=self.servers.append)
        self.tokenizer = giving_lists(copy.copy(family.tokenizer()))

    async def play(self, turns, chat=(), **sampling):
        chat = list(chat)
        for turn in range(turns):
            chat.append({"role": "user", "content": f"Turn {turn}: is it 4"})
            reply = await self.server.chat_completion(messages=chat, **sampling)
            chat.append({"role": "assistant", "content": reply.choices[0].message.content.strip()})
        return chat

    def row(self, chat, every_turn=True):
        return tokenize_for_trainer(self.tokenizer, chat, train_on_all_assistant_turns=every_turn)

    def whole_row(self, chat):
        tokens = self.tokenizer.apply_chat_template(chat)
        return {"tokens": tokens, "masks": tokens}

    def exact(self, *rows, **fields):
        group = {name: [row[name] for row in rows] for name in rows[0]}
        nodes = [node for server in self.servers for node in server.sampled_nodes]
        return made_exact({"scores": range(len(rows))} | group | fields, nodes, self.tokenizer)

    def trained(self, group):
        masks = ([token for token in mask if token != -100] for mask in group["masks"])
        return [self.tokenizer.decode(ids).removesuffix("<|im_end|>") for ids in masks]

    def assert_all_trained(self, group):
        columns = zip(group["tokens"], group["masks"], group["inference_logprobs"], strict=True)
        nodes = [SimpleNamespace(tokens=t, masked_tokens=m, logprobs=p) for t, m, p in columns]
        self.engine.assert_trained_as_sampled(nodes)


@pytest.mark.parametrize("family", ["qwen3", "llama3.1", "deepseek-v3-0324"])
@pytest.mark.parametrize("row", [Game.row, Game.whole_row])
async def test_every_turn_is_trained_and_an_episode_counts_once(family, row):
    game = Game("4", "", "It's 二.", "4", "No, 5", family=FAMILIES[family])
    group = game.exact(row(game, await game.play(3)), row(game, await game.play(2)))
    game.assert_all_trained(group)
    assert [(e.reward, e.turns) for e in episodes_of(group)] == [(0, 3), (1, 2)]
    advantages = [sample.advantages[0] for sample in read_samples(group, AlgorithmConfig())]
    assert advantages == pytest.approx([-(0.5**0.5)] * 3 + [0.5**0.5] * 2, abs=1e-3)


async def test_masks_that_ask_for_the_last_reply_get_only_that():
    game = Game("one", "two")
    assert game.trained(game.exact(game.row(await game.play(2), every_turn=False))) == ["two"]


async def test_an_earlier_reply_is_trained_though_the_row_equals_the_last_node():
    game = Game("one", "two")
    await game.play(2)
    tokens = game.servers[-1].sampled_nodes[0].tokens
    game.assert_all_trained(game.exact({"tokens": tokens, "masks": tokens}))


async def test_a_thought_that_the_template_drops_from_history_is_trained_with_its_reply():
    game = Game(THOUGHT + "one", THOUGHT + "two")
    game.assert_all_trained(game.exact(game.whole_row(await game.play(2))))


@pytest.mark.parametrize("trimmed", [0, 2])
async def test_a_reply_goes_to_the_episode_whose_history_it_had(trimmed):
    game = Game("go", "left", "same", "go", "right", "same")
    first, second = await game.play(3), await game.play(3)
    group = game.exact(*(game.row(chat[trimmed:], every_turn=False) for chat in (second, first)))
    assert ["left" in game.tokenizer.decode(ids) for ids in group["tokens"]] == [False, True]


async def test_a_reply_inside_a_longer_one_is_not_trained_with_it():
    game = Game("As the assistant 4", "4")
    chat = await game.play(1)
    await game.play(1)
    assert game.trained(game.exact(game.row(chat))) == ["As the assistant 4"]


async def test_a_judge_is_not_trained_though_the_prompt_has_its_words():
    game = Game("Yes.", "4")
    chat = await game.play(1)
    await game.server.chat_completion(messages=[{"role": "user", "content": "Grade it."}])
    assert game.trained(game.exact(game.whole_row(chat))) == ["Yes."]


async def test_advantages_follow_their_turns_and_their_words():
    game = Game("the first", "the second")
    row = game.row(await game.play(2))
    split = len(row["tokens"]) - len(QWEN.encode(" second<|im_end|>\n"))
    first_end = row["masks"].index(QWEN.tokenizer().eos_token_id)
    row["advantages"] = [1 + (i > first_end) + (i >= split) for i in range(len(row["tokens"]))]
    first, second = read_samples(game.exact(row), AlgorithmConfig())
    assert set(first.advantages) == {1}
    assert list(second.advantages) == [2] * len("the") + [3] * (len(" second") + 1)


async def test_values_stay_at_their_tokens_where_the_ids_are_the_sampled_ones():
    game = Game("a  b")
    await game.play(1)
    tokens = [*game.servers[0].sampled_nodes[0].tokens, *QWEN.encode("\n")]
    group = game.exact({"tokens": tokens, "masks": tokens, "advantages": range(len(tokens))})
    assert group["advantages"][0][-5:] == list(range(len(tokens)))[-6:-1]


async def test_one_advantage_stands_for_a_whole_row():
    game = Game("one")
    (sample,) = read_samples(
        game.exact(game.row(await game.play(1)), advantages=[0.5]), AlgorithmConfig()
    )
    assert set(sample.advantages) == {0.5}


async def test_a_transcript_without_its_first_turns_trains_the_rest():
    game = Game("one", "two", "three")
    assert game.trained(game.exact(game.row((await game.play(3))[2:]))) == ["two", "three"]


async def test_a_row_that_is_cut_short_trains_up_to_the_cut():
    game = Game("the first and the second")
    row = game.row(await game.play(1))
    cut = len(QWEN.encode(" and the second<|im_end|>\n"))
    assert game.trained(game.exact({k: v[:-cut] for k, v in row.items()})) == ["the first"]


async def test_a_stop_string_is_trained_with_its_reply():
    game = Game("one. two")
    assert game.trained(game.exact(game.row(await game.play(1, stop=".")))) == ["one."]


async def test_plain_completions_are_found_around_a_result_that_is_reported():
    game = Game("call()", "It is 4")
    text = "Q: 2+2? "
    for after in (" -> four. ", ""):
        text += (await game.server.completion(prompt=text)).choices[0].text + after
    tokens, masked = QWEN.encode(text), len(QWEN.encode("Q: 2+2?"))
    group = game.exact({"tokens": tokens, "masks": [-100] * masked + tokens[masked:]})
    game.assert_all_trained(group)
    assert "four" in group["overrides"][0][UNSAMPLED]


async def test_a_worked_example_is_reported_and_not_trained():
    game = Game("4")
    example = [{"role": "user", "content": "1+1"}, {"role": "assistant", "content": "Two."}]
    group = game.exact(game.row(await game.play(1, example)))
    assert game.trained(group) == ["4"]
    assert "Two." in group["overrides"][0][UNSAMPLED]


async def test_masks_that_ask_only_for_an_observation_are_reported():
    game = Game("hit", "stick")
    seen = [*await game.play(1), {"role": "user", "content": "You hold a very good hand."}]
    group = game.exact(game.row(seen, every_turn=False), game.row(await game.play(1)))
    assert game.trained(group) == ["", "stick"]
    assert "good hand" in group["overrides"][0][UNSAMPLED]


async def test_a_row_whose_reply_was_thrown_away_is_reported():
    game = Game("invalid", "stick")
    group = game.exact(game.whole_row((await game.play(1))[:1]), game.row(await game.play(1)))
    assert game.trained(group) == ["", "stick"]
    assert "Turn 0" in group["overrides"][0][UNSAMPLED]


async def test_a_reply_is_found_after_words_that_the_environment_put_before_it():
    game = Game("4")
    chat = await game.play(1)
    chat[-1]["content"] = "Answer: 4"
    assert game.trained(game.exact(game.row(chat))) == ["4"]


async def test_a_rewritten_reply_is_refused_though_the_others_are_found():
    game = Game("one", "two")
    chat = await game.play(2)
    chat[-1]["content"] = "three"
    with pytest.raises(ValueError, match=r"sequence 0 is not .* asks to train 'three"):
        game.exact(game.row(chat))


async def test_a_rewritten_reply_does_not_borrow_the_short_one_of_another_episode():
    game = Game("The first", "The")
    long, short = await game.play(1), await game.play(1)
    long[-1]["content"] = "The third"
    with pytest.raises(ValueError, match="sequence 0 is not"):
        game.exact(game.row(long), game.row(short))


async def test_a_few_letters_in_common_with_another_conversation_are_no_match():
    game = Game("4")
    await game.play(1)
    chat = [{"role": "user", "content": "Other"}, {"role": "assistant", "content": "1945"}]
    with pytest.raises(ValueError, match="sequence 0 is not"):
        game.exact(game.row(chat))


async def test_a_row_with_nothing_to_train_keeps_its_score():
    game = Game("one")
    group = game.exact({"tokens": [], "masks": []}, game.row(await game.play(1)))
    assert (game.trained(group), group["scores"]) == (["", "one"], [0, 1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda row: {"masks": [-100] * len(row["masks"])}, "no sampled token to train on"),
        (lambda row: {"scores": [1, 2]}, "needs as many finite scores"),
        (lambda row: {"advantages": [1, 2]}, "advantages are not as long"),
        (lambda row: {"ref_logprobs": row["tokens"]}, "ref_logprobs for tokens that were not"),
    ],
)
async def test_a_group_that_cannot_be_trained_as_asked_is_refused(change, words):
    game = Game("one")
    row = game.row(await game.play(1))
    with pytest.raises(ValueError, match=words):
        game.exact(row | change(row))


async def test_a_node_of_an_earlier_turn_and_one_from_before_a_reset_still_count():
    game, chat, rows = Game("one", "two"), [], []
    async with game.server.managed_server() as managed:
        for _ in range(2):
            chat.append({"role": "user", "content": "Go on."})
            chat.append((await managed.chat_completion(messages=chat)).choices[0].message)
            (node,) = managed.get_state()["nodes"]
            rows.append({"tokens": node.tokens, "masks": node.masked_tokens})
        managed.reset()
    assert game.trained(game.exact(*rows)) == ["one", "one<|im_end|>two"]


@pytest.mark.parametrize("name", ["stop", "stop_token_ids"])
async def test_a_token_id_ends_a_reply_and_stays_out_of_its_text(name):
    engine = ScriptedEngine(["one."])
    reply = await engine.server().completion(prompt="Count", **{name: QWEN.encode(".")})
    assert (reply.choices[0].text, reply.choices[0].finish_reason) == ("one", "stop")
