import pytest

from environments.atropos.collected import as_groups, left_out_of, made_exact
from tests.environments.scripted import QWEN, ScriptedEngine, answer

QUESTION = {"role": "user", "content": "Pick one."}


@pytest.fixture
async def nodes():
    server = ScriptedEngine([answer("The first."), answer("The second.")]).server()
    await server.chat_completion(messages=[QUESTION], n=2, temperature=0.5)
    return server.get_state()["nodes"]


def group_of(tokens):
    return {"tokens": tokens, "masks": [list(row) for row in tokens], "scores": [1] * len(tokens)}


def test_only_sampled_tokens_that_the_environment_left_unmasked_carry_loss(nodes):
    group = group_of([nodes[1].tokens])
    group["masks"][0][-1] = -100
    exact = made_exact(group, nodes, QWEN.tokenizer())
    assert exact["masks"] == [[*nodes[1].masked_tokens[:-1], -100]]
    assert exact["inference_logprobs"] == [[*nodes[1].logprobs[:-1], 1.0]]
    assert exact["overrides"][0]["temperature"] == 0.5


def test_text_that_was_tokenised_again_gets_its_sampled_ids_back(nodes):
    again = [QWEN.encode(node.full_text + "\n") for node in reversed(nodes)]
    assert again[0][:-1] != nodes[1].tokens
    exact = made_exact(group_of(again), nodes, QWEN.tokenizer())
    assert exact["tokens"] == [nodes[1].tokens, nodes[0].tokens]
    assert exact["inference_logprobs"] == [nodes[1].logprobs, nodes[0].logprobs]


def test_text_that_the_model_never_sampled_is_refused(nodes):
    edited = QWEN.encode(nodes[0].full_text.replace("first", "third"))
    with pytest.raises(ValueError, match="not a conversation that the model sampled"):
        made_exact(group_of([edited]), nodes, QWEN.tokenizer())


def test_a_group_without_sampled_tokens_is_marked():
    assert made_exact(group_of([[1, 2]]), [], None)["group_overrides"]["placeholder_tokens"]


def test_values_that_the_trainer_does_not_read_are_named(nodes):
    group = group_of([nodes[0].tokens])
    assert not left_out_of(
        made_exact(group | {"masks": [nodes[0].masked_tokens]}, nodes, QWEN.tokenizer())
    )
    exact = made_exact(group | {"distill_logprobs": [[[0.0]]]}, nodes, QWEN.tokenizer())
    assert exact["distill_logprobs"] == [[[0.0]]]


def test_what_is_no_group_is_refused_by_name():
    with pytest.raises(ValueError, match="gave a tuple in place of a ScoredDataGroup"):
        as_groups([("messages", "answer")])
    with pytest.raises(ValueError, match=r"finite scores, not \[\[1\]\]"):
        made_exact(group_of([[1]]) | {"scores": [[1]]}, [], None)
