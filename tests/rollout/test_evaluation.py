from types import SimpleNamespace

from environments.outcome import Scored
from environments.scheduling.tasks import Source, TaskFeed
from environments.task import Task
from rollout.jobs.evaluation import run_evaluation


async def test_a_key_of_eval_summary_replaces_the_built_in_one():
    class Strict:
        config = None

        def eval_summary(self, samples):
            return {"eval/success": 0.25}

    async def run_once(task):
        return Scored(1.0, [], 1, False, 0, 0)

    feed = TaskFeed([Source("strict", Strict())])
    feed.eval_tasks = [Task("item")]
    running = SimpleNamespace(scheduler=SimpleNamespace(run_once=run_once), env_names=["strict"])
    metrics = await run_evaluation(running, feed, at_once=1)
    assert (metrics["eval/success"], metrics["eval/pass@1"]) == (0.25, 1)
