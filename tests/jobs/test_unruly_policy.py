"""On the cluster, a policy cannot get its episode lost or retried, and large items arrive."""

from collections import Counter

from tests.jobs.unruly_calls import BLOB, CALLS
from tests.model_server import ModelServer, calls

SOURCE = "tests/jobs/unruly_env.py"


def policy(request):
    return "Done." if request.turn or request.prompt not in CALLS else calls(*CALLS[request.prompt])


def test_every_episode_is_scored_once_but_for_an_item_that_does_not_pickle(cluster, tmp_path):
    overrides = ["env=mix", f"env.mix.loop.source={SOURCE}:Unruly"]
    overrides += [f"env.mix.own.source={SOURCE}:UnrulyAgent", "env.enabled_toolsets=[terminal]"]
    overrides += ["env.max_agent_seconds=6", "env.max_eval_workers=32"]
    overrides += ["rollout.snapshot_turns=1", "rollout.snapshot_time_share=1"]
    with ModelServer(policy) as server:
        overrides += ["engine=openai", f"engine.base_url={server.url}", "engine.model=scripted"]
        run = cluster.submit(tmp_path, *overrides, job="evaluate")
    samples = {sample["task_name"]: sample for sample in run.lines("samples.jsonl")}

    assert samples.pop("holds a lock")["lost"], run.output
    assert "the item from eval_items does not pickle, at item['lock']" in run.output
    names = [*CALLS, "hangs its own agent"]
    assert {name: s["reward"] for name, s in samples.items()} == dict.fromkeys(names, -1)
    assert Counter(r.prompt for r in server.requests if not r.turn) == dict.fromkeys(names, 1)
    for name in ("hangs", "stops its shell", "hangs its own agent"):
        assert samples[name]["truncated"] and samples[name]["info"]["size"] == str(len(BLOB))
    assert all(sample["info"]["marks"] == ["scored"] for sample in samples.values())
