"""The `evaluate` job: run the held-out tasks, and summarise the results."""

import json
import time

from environments.data.jsonl import ResultLog
from environments.evaluation import OtherTasks, scored_samples
from environments.scheduling.evaluation import attempts
from rollout.config.schema import Config
from rollout.errors import ConfigError
from rollout.jobs.base import Job, Running
from rollout.jobs.evaluation import run_evaluation, run_own_evaluations
from rollout.preflight.prepare import Prepared
from rollout.reporting.bottleneck import mean_waits
from rollout.reporting.progress import progress_bar
from rollout.storage.run_folder import RunFolder

_IN_THE_HEADLINE = ("success", "success_low", "success_high", "tasks", "episodes", "failed", "lost")


class Evaluating(Job):
    name = "evaluate"

    def __init__(self, config: Config, folder: RunFolder, prepared: Prepared) -> None:
        super().__init__(config, folder, prepared)
        tasks, envs = self.feed.eval_tasks, prepared.plan.envs
        if not tasks and not any(env.evaluates for env in envs):
            raise ConfigError(
                "there is nothing to evaluate: the environment has no `eval_items`, "
                "and no `evaluate` of its own"
            )
        self._log, self._result = ResultLog(folder.path / "samples.jsonl"), "metrics.json"
        try:
            kept = scored_samples(self._log, tasks) if tasks else []
        except OtherTasks as error:
            raise ConfigError(f"run.dir: {error}") from error
        self._total = len(tasks) * attempts(self.feed)
        self._done = sum(sample["attempt"] < attempts(self.feed) for sample in kept)
        self._model_name = prepared.plan.engine.model or config.model.name

    def has_work(self) -> bool:
        return self._done < self._total or not (self.folder.path / self._result).exists()

    async def work(self, running: Running) -> None:
        started = time.monotonic()
        (self.folder.path / self._result).unlink(missing_ok=True)
        settings = [source.env.config for source in self.feed.sources]
        at_once = sum(setting.max_eval_workers for setting in settings)
        with progress_bar("Evaluating", self._total or None, self._done, lines=True) as advance:
            held_out = await run_evaluation(running, self.feed, at_once, self._log, advance)
            own_metrics, own_samples = await run_own_evaluations(running)
        if own_samples:
            name = "own_samples.jsonl" if self.feed.eval_tasks else "samples.jsonl"
            ResultLog(self.folder.path / name).replace(own_samples)
        metrics = own_metrics | await running.env_metrics() | held_out
        ResultLog(self.folder.path / "metrics.jsonl").replace([])
        waits = mean_waits(sample.get("spans") for sample in self._log if "fingerprint" in sample)
        await running.record({"step": 0} | waits | metrics)
        # In the shape that Atropos's evaluate_log writes.
        general = {
            "model_name": self._model_name,
            "total_evaluation_time_seconds": str(time.monotonic() - started),
            "generation_parameters": {
                "temperature": getattr(settings[0], "agent_temperature", None),
                **self.config.eval.sampling,
                "max_tokens": settings[0].max_token_length,
            },
        }
        results = {f"atropos|{'+'.join(running.env_names)}_eval|0": metrics, "all": metrics}
        report = {"config_general": general, "results": results}
        self.folder.write(self._result, json.dumps(report, indent=2) + "\n")

    def conclude(self) -> str:
        metrics = json.loads((self.folder.path / self._result).read_text())["results"]["all"]
        lines = []
        if self.feed.eval_tasks:
            rate, low, high, tasks, episodes, failed, lost = (
                metrics.pop(f"eval/{key}") for key in _IN_THE_HEADLINE
            )
            again = " The same command reruns the lost ones." if lost else ""
            lines = [
                f"Success: {rate:.3f} on {tasks} tasks (95% interval {low:.3f} to {high:.3f}).",
                f"Episodes: {episodes - failed} passed, {failed} failed, {lost} lost.{again}",
            ]
        width = max(map(len, metrics), default=0)
        table = [f"  {key:<{width}}  {value:.4g}" for key, value in metrics.items()]
        return "\n".join(table + lines) or "The environment's `evaluate` logged no metrics."
