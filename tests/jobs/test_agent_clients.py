"""The examples that use the vendors' own clients take training steps."""

import pytest

EXAMPLES = {"sdk": "examples/agents_sdk.py", "anthropic": "examples/anthropic_client.py"}


@pytest.mark.slow
@pytest.mark.extended
def test_the_agents_sdk_and_anthropics_client_train(cluster, tmp_path):
    settings = ["env=mix", *(f"env.mix.{name}.source={path}" for name, path in EXAMPLES.items())]
    settings += ["model.warm_start.teacher=examples/config_lookup/lookup_env.py:demonstrations"]
    settings += ["env.max_agent_turns=2", "env.max_token_length=48", "env.terminal_timeout=2"]
    settings += ["engine=transformers", "train.steps=2"]
    settings += ["rollout.group_size=4", "rollout.groups_per_step=4"]
    run = cluster.submit(tmp_path, *settings).succeeded()

    steps = [m for m in run.metrics() if m["step"]]
    assert [m["episodes/lost"] for m in steps] == [0, 0]
    assert all(m["logprob/mismatch_max"] < 1e-3 for m in steps)
    for name in EXAMPLES:
        groups = [g for n in (1, 2) for g in run.groups(n) if g["group_overrides"]["env"] == name]
        assert [len(group["tokens"]) for group in groups] == [4] * 4  # One for each episode.
        roles = [[m["role"] for m in messages] for g in groups for messages in g["messages"]]
        assert roles.count(["user", "assistant", "tool", "assistant"]) >= 12
