"""A run on a real cluster that carries slow episodes, and loses its driver meanwhile."""

import json
import random

import pytest

from benchmarks.fault_rig import SCRIPTED, rigged
from benchmarks.random_model import write_random_model

STEPS = 30


@pytest.mark.extended
def test_carried_episodes_outlive_the_driver_and_no_stale_token_is_trained(cluster, tmp_path):
    settings = f"""env.turns=1 env.tool_seconds=0.2 env.slow_share=0.04 rollout.groups_per_step=2
        rollout.stragglers=carry train.steps={STEPS} train.max_staleness=1 cluster=split"""
    command = f"model={write_random_model(tmp_path)}", *SCRIPTED, *settings.split()
    with rigged(cluster, "train", *command) as rig:

        def carried():
            path = rig.folder / "state" / f"step-{len(rig.lines()) - 1}.json"
            return path.exists() and json.loads(path.read_text())["carried"]

        rig.wait_for_lines(5)
        rig.wait_for(carried, "a carried episode")
        rig.kill("driver", random.Random(0))
        rig.finish()

        _, *steps = rig.lines()
        assert steps[-1]["ledger/trained"] == steps[-1]["ledger/admitted"] == STEPS * 16
        assert rig.faults_in_history() == rig.leftovers() == []
        assert any(step["staleness/left_out_share"] for step in steps)
        for step in steps:
            groups = rig.lines(f"groups/step-{step['step']}.jsonl")
            sampled = sum(mask != -100 for g in groups for row in g["masks"] for mask in row)
            left_out = round(sampled * step["staleness/left_out_share"])
            assert step["train/sampled_tokens"] == sampled - left_out
            assert step["staleness/max"] <= 1
