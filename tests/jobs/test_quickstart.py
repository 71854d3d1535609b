"""The quickstart as a Ray job, on nodes that share no temp folder."""

import json
import re

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from environments.file_chores.chores import HELD_OUT_PAIRS, REQUESTS, Chore
from environments.file_chores.teacher import solution
from tests.cluster import NODES
from tests.models import reference_logprobs


def test_each_role_runs_on_its_own_node(quickstart):
    actors_on = dict(re.findall(r"^On ([\d.]+): (.*)$", quickstart.output, re.M))
    assert actors_on[NODES["engine"]] == "engine 0"
    assert actors_on[NODES["trainer"]] == "trainer 0"
    assert "sandbox pool 0" in actors_on[NODES["sandbox"]]


def test_it_ends_with_held_out_success_and_the_run_folder(quickstart):
    first, *_, last = quickstart.metrics()
    before, after = first["eval/success"], last["eval/success"]
    assert f"Held-out success: {before:.3f} before, {after:.3f} after." in quickstart.output
    assert f"Run folder: {quickstart.folder}" in quickstart.output
    assert "Traceback" not in quickstart.output


def test_every_step_has_its_metrics(quickstart):
    metrics = quickstart.metrics()
    assert [m["step"] for m in metrics] == [0, 1, 2, 3]
    for step in metrics[1:]:
        scores = [score for group in quickstart.groups(step["step"]) for score in group["scores"]]
        assert step["reward/mean"] == pytest.approx(sum(scores) / len(scores))
        assert (step["episodes/lost"], step["staleness/max"]) == (0, 0)
        assert step["logprob/mismatch_max"] < 1e-3
        assert step["time/step"] > 0
    ids = [g["group_overrides"]["group_id"] for s in (1, 2, 3) for g in quickstart.groups(s)]
    assert len(set(ids)) == len(ids)


@pytest.mark.parametrize("step", [1, 3])
def test_stored_logprobs_are_those_of_the_previous_checkpoint(quickstart, step):
    model = AutoModelForCausalLM.from_pretrained(quickstart.model(step - 1))
    for group in quickstart.groups(step):
        assert group["generation_params"] == {"temperature": 0.7}
        rows = zip(group["tokens"], group["masks"], group["inference_logprobs"], strict=True)
        for tokens, masks, logprobs in rows:
            reference = reference_logprobs(model, tokens, 0.7)
            expected = [1.0 if m == -100 else r for m, r in zip(masks, reference, strict=True)]
            assert logprobs == pytest.approx(expected, abs=1e-3)


def test_steps_change_the_weights(quickstart):
    before, after = (AutoModelForCausalLM.from_pretrained(quickstart.model(s)) for s in (0, 3))
    assert not torch.equal(before.lm_head.weight, after.lm_head.weight)


def test_rewards_and_masks_follow_from_what_the_model_did(quickstart):
    tokenizer = AutoTokenizer.from_pretrained(quickstart.model(3))
    rewards = set()
    for group in quickstart.groups(1):
        rows = zip(group["messages"], group["masks"], group["scores"], strict=True)
        for messages, masks, score in rows:
            verb, source, _, target = messages[0]["content"].split()
            assert (source, target) not in HELD_OUT_PAIRS
            sampled = tokenizer.decode([token for token in masks if token != -100])
            for kind in REQUESTS:
                call, result, closing = solution(Chore(kind, source, target))
                if sampled == f"{call['content']}<|im_end|>{closing['content']}<|im_end|>":
                    assert score == (kind == verb.lower())
                    assert json.loads(messages[2]["content"]) == json.loads(result["content"])
                    rewards.add(score)
    assert rewards == {0, 1}


def test_a_resource_that_no_node_offers_is_named(cluster, tmp_path):
    overrides = ["cluster=split", "cluster.engine_resource=tpu", "cluster.resource_timeout=1"]
    run = cluster.submit(tmp_path, *overrides)
    assert run.code != 0
    assert (
        "no node of the Ray cluster offers the resource 'tpu' (for the engine role)" in run.output
    )
    assert "Traceback" not in run.output
