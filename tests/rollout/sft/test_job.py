"""The `sft` job, with a real learner in this process in place of the cluster."""

import asyncio
import signal
from contextlib import asynccontextmanager, nullcontext
from unittest import mock

import pytest

import rollout
from actors.cluster.placement import layouts
from actors.cluster.shares import bundles, gpus_wanted, shortage, with_gpu_shares
from actors.rpc.handle import ActorDied
from actors.supervision.activity import Activity
from actors.trainer.recovery import FaultTolerantTrainer
from rollout.api.request import build_sft_request
from rollout.cli import with_defaults_of
from rollout.config.compose import compose
from rollout.config.schema import ModelConfig
from rollout.errors import ConfigError, Terminated
from rollout.jobs import base
from rollout.jobs.sft import FineTuning
from rollout.jobs.train import Training
from rollout.preflight.model import find_model
from rollout.preflight.sft import prepare_sft
from rollout.storage.run_folder import RunFolder
from rollout.viewer.runs import Run as ViewedRun
from tests.rollout.sft.chats import model_folder, sums, written
from train.checkpoint import load_checkpoint, save_checkpoint
from train.learner import Learner
from train.models import load_on_first
from train.ranks import ALONE
from train.supervised import Supervised, summed_loss


class LocalRank:
    def __init__(self, plan, faults):
        self._config, self._files, self._faults = plan.train, plan.model, faults
        self.start, self.close = mock.AsyncMock(), mock.AsyncMock()
        self.publish_weights = mock.AsyncMock(return_value={})
        self.needs_restart = mock.AsyncMock(return_value=True)

    async def load_model(self, source):
        self._learner = Learner(load_on_first(source, ALONE), self._config, Supervised())

    async def load_checkpoint(self, folder):
        self._learner = load_checkpoint(folder, self._config, Supervised())

    async def save_checkpoint(self, folder):
        save_checkpoint(self._learner, folder)
        self._files.without("config.json").unpack(folder / "model")

    async def step(self, groups):
        self._faults.pop(self._learner.version + 1, lambda: None)()
        await asyncio.sleep(0)
        return self._learner.step(groups)

    async def summed_loss(self, groups):
        return summed_loss(self._learner, groups)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return model_folder(tmp_path_factory.mktemp("model"))


@pytest.fixture
def config_of(model, tmp_path):
    data = written(tmp_path / "d.jsonl", sums(12))
    given = [f"model={model}", f"sft.data={data}", "sft.batch_size=4", "train.checkpoint_every=2"]
    return lambda *overrides: compose(with_defaults_of("sft", [*given, *overrides]))


@pytest.fixture
def run(config_of, tmp_path, monkeypatch):
    def run(name, *overrides, faults=None):
        """`faults` maps a step to what happens as it begins."""

        @asynccontextmanager
        async def launch(plan, _):
            async def start(restore, version):
                runtime.trainer = FaultTolerantTrainer(new_rank, restore, version, Activity())
                await runtime.trainer.start()

            def new_rank():
                return LocalRank(plan, faults or {})

            runtime = mock.MagicMock(plan=plan, start=start, supervised=lambda work: work)
            runtime.metrics, runtime.dispatcher = mock.AsyncMock(return_value={}), mock.AsyncMock()
            runtime.trainer_is_draining.return_value = False
            yield runtime

        monkeypatch.setattr(base, "connect", lambda config: nullcontext())
        monkeypatch.setattr(base, "launch", launch)
        FineTuning.run(config_of(f"run.dir={tmp_path / name}", "train.lr=1e-2", *overrides))
        return rollout.load_run(tmp_path / name)

    return run


def losses(run):
    return [(line["step"], line.get("train/loss"), line.get("eval/loss")) for line in run.metrics]


def test_a_run_ends_the_same_after_a_crash_a_sigterm_and_a_ranks_death(run, tmp_path):
    whole = run("whole", "sft.epochs=2")
    assert [step for step, *_ in losses(whole)] == list(range(7))
    assert losses(whole)[-1][2] < losses(whole)[0][2]
    with pytest.raises(ZeroDivisionError):
        run("broken", "sft.epochs=2", faults={4: lambda: 1 / 0})
    with pytest.raises(Terminated, match="after step 3"):
        run("broken", "sft.epochs=2", faults={3: lambda: signal.raise_signal(signal.SIGTERM)})
    assert rollout.load_run(tmp_path / "broken").checkpoint.name == "step-3"
    death = mock.Mock(side_effect=ActorDied("trainer 0 died"))
    assert losses(run("broken", "sft.epochs=2", faults={6: death})) == losses(whole)
    assert death.called

    summary = ViewedRun.at(whole.path, "whole").summary()
    assert (summary["step"], summary["steps"], summary["state"]) == (6, 6, "finished")
    (scratch := tmp_path / "scratch").mkdir()
    found = find_model(ModelConfig(name=str(whole.path)), None, scratch)
    assert found.weights == whole.checkpoint / "model"


def test_a_run_resumes_only_on_the_same_batches_wherever_the_file_is(run, tmp_path):
    bad = {"messages": sums(1)[0]["messages"][:1]}
    moved = written(tmp_path / "moved.jsonl", [*sums(12), bad])
    run("a", "train.steps=1")
    for change, reason in {
        f"sft.data={written(tmp_path / 'e.jsonl', sums(12)[::-1])}": "other conversations",
        "sft.eval_share=0": "11 then, 12 now",
        "sft.batch_size=2": "sft.batch_size differs",
        "train.lora_rank=2": "train.lora_rank differs",
    }.items():
        with pytest.raises(ConfigError, match=reason):
            run("a", change)
    resumed = run("a", "train.steps=2", f"sft.data={moved}", "sft.skip_unusable=true")
    assert resumed.checkpoint.name == "step-2"
    assert "moved.jsonl, line 13: it has no reply" in (resumed.path / "skipped.txt").read_text()


def test_the_best_checkpoint_has_the_lowest_held_out_loss(run):
    done = run("a", "train.steps=2", "rollout.eval_every=1", "eval.keep_best=true")
    best = min(losses(done), key=lambda line: line[2])[0]
    assert best and done.best_checkpoint.name == f"step-{best}"


def test_only_ranks_are_placed_and_they_get_the_gpus(config_of, tmp_path):
    config = config_of("cluster=split", "train.ranks=2", "cluster.colocate=true")
    plan = prepare_sft(config, RunFolder(tmp_path / "run"), tmp_path, True).plan
    nodes = [{"trainer": 1, "GPU": 2}]
    plan = with_gpu_shares(plan, nodes)
    assert (layouts(plan), shortage(plan, nodes), gpus_wanted(plan)) == ([], None, 2)
    assert {name for bundle in bundles(plan) for name in bundle} == {"trainer", "GPU"}


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ("sft.data=null", "needs sft.data"),
        ("env=chats.jsonl", "takes no env"),
        ("reward=exact", "takes no reward"),
        ("algorithm.kl_coef=0.1", "takes no algorithm"),
        ("train.epochs=2", "in sft.epochs"),
        ("train.minibatches=2", "Set sft.batch_size"),
        ("train.replay_routing=true", "samples nothing"),
        ("run_api.url=http://localhost:1", "unset run_api.url"),
        ("engine=tinker", "its own ranks"),
        ("sft.epochs=2 train.steps=5", "takes 6 steps, but train.steps=5"),
        ("sft.eval_share=0 eval.keep_best=true", "needs held-out conversations"),
        ("engine.context_length=20", "the context holds 20"),
    ],
)
def test_a_setting_that_could_only_be_ignored_is_refused(run, overrides, reason, tmp_path):
    with pytest.raises(ConfigError, match=reason):
        run("a", *overrides.split())
    assert not (tmp_path / "a").exists()


def test_other_jobs_refuse_its_data_and_a_run_without_a_checkpoint(tmp_path):
    with pytest.raises(ConfigError, match=r"model\.warm_start\.teacher=FILE"):
        Training.run(compose(["sft.data=d.jsonl", f"run.dir={tmp_path}"]))
    (tmp_path / "run.json").write_text("{}")
    with pytest.raises(ConfigError, match="has no checkpoint"):
        find_model(ModelConfig(name=str(tmp_path)), None, tmp_path)


def test_a_later_checkpoint_of_its_source_cannot_replace_a_runs_model(tmp_path):
    source, folder = tmp_path / "sft", RunFolder(tmp_path / "rl")
    (source / "checkpoints" / "step-1").mkdir(parents=True)
    (source / "run.json").write_text("{}")
    config = compose([f"model={source}"]).model_dump(mode="json")
    with folder.writing(config):
        folder.write("samples.jsonl", "{}\n")
    (source / "checkpoints" / "step-2").mkdir()
    with pytest.raises(ConfigError, match=r"model.name was .*step-1.* and is now .*step-2"):
        folder.check_resumable(config)
    (folder.path / "checkpoints" / "step-0").mkdir(parents=True)
    folder.check_resumable(config)


def test_the_python_api_takes_runs_and_rows(tmp_path):
    earlier = rollout.Run(str(tmp_path / "a b,c"))
    request = build_sft_request(earlier, earlier, [], sums(2), None)
    config = compose(request.overrides)
    assert (config.model.name, config.sft.data) == (earlier.location, earlier.location)
    assert [config.sft.eval_data] == list(request.objects)
