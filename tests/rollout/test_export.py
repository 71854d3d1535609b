"""`rollout export`, on checkpoints that a real trainer saved."""

import asyncio
import json
import shutil
import sys
import tarfile
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from actors.engines.backend import Sampling
from actors.engines.duties import Duties
from actors.engines.engine import Engine
from actors.engines.own_weights import send_adapter
from actors.trainer.actor import Trainer
from rollout.cli import main
from rollout.config.schema import ModelConfig
from rollout.errors import ConfigError
from rollout.preflight.model import as_whole_model, find_model
from rollout.preflight.own_weights import with_weights_to_load
from rollout.storage.run_folder import RunFolder
from tests.actors.fakes import handle_of
from tests.actors.test_adapter_sync import plan_of as job_plan
from tests.actors.test_weight_proof import plan_of
from tests.models import reference_logprobs
from tests.published import END_OF_TEXT, END_OF_TURN, PROCESSOR, TEMPLATE, published_model
from tests.rollout.folder_writer import values
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.lora import adapted_layers
from train.loss import Objective
from train.models import load_model
from train.pretrained.merge import AdaptedModel
from train.pretrained.weight_files import read_weights, write_weights
from train.snapshot import Snapshot

RELEASED_RUNS = Path(__file__).parents[1] / "compatibility/release_1/runs.tar.xz"
TEXT = list(range(20, 40))
OWN_TEMPLATE = "{# Ours. #}" + TEMPLATE


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    source = published_model(tmp_path_factory.mktemp("source"), "Gemma 3")
    (source / "chat_template.json").write_text(json.dumps({"chat_template": TEMPLATE}))
    config = ModelConfig(name=str(source), chat_template=OWN_TEMPLATE)
    plan, trainer = plan_of(), Trainer()
    plan.model = find_model(config, None, tmp_path_factory.mktemp("files")).files
    trainer.start(plan, 0, trainer.rendezvous_endpoint(one_node=True))
    trainer.load_model(source)
    for step in (2, 10):
        trainer.save_checkpoint(folder / f"checkpoints/step-{step}")
        (folder / f"checkpoints/step-{step}/model/step.txt").write_text(str(step))
    (folder / "run.json").write_text('{"format": 1}')
    (folder / "metrics.jsonl").write_text('{"step": 2, "eval/best_step": 2}\n')
    shutil.rmtree(source)
    return folder


@pytest.fixture
def export(tmp_path, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("rollout.reporting.progress.log_to_console", lambda _: None)

    def export(source, *options, target=tmp_path / "out"):
        monkeypatch.setattr(sys, "argv", ["rollout", "export", str(source), str(target), *options])
        main()
        return target

    return export


def test_checkpoint_and_export_keep_side_files_template_and_stop_ids(run, export):
    out = export(run)
    for folder in (run / "checkpoints/step-10/model", out):
        generation = GenerationConfig.from_pretrained(folder)
        assert (generation.eos_token_id, generation.temperature) == (
            [END_OF_TEXT, END_OF_TURN],
            0.7,
        )
        assert AutoTokenizer.from_pretrained(folder).chat_template == OWN_TEMPLATE
        assert (folder / "preprocessor_config.json").read_text() == PROCESSOR
        assert not (folder / "chat_template.json").exists()
    assert (out / "model.safetensors").stat().st_mode == (out / "config.json").stat().st_mode
    model = AutoModelForCausalLM.from_pretrained(out)
    assert (type(model).__name__, model.dtype) == ("Gemma3ForConditionalGeneration", torch.bfloat16)


@pytest.mark.parametrize(
    ("place", "options", "step"),
    [
        ("", [], "10"),
        ("", ["--step", "2"], "2"),
        ("", ["--step", "best"], "2"),
        ("checkpoints/step-2", [], "2"),
        ("checkpoints/step-2/model", [], "2"),
    ],
)
def test_it_takes_the_checkpoint_that_is_named(run, export, place, options, step):
    out = export(run / place, *options, "--dtype", "float16")
    assert (out / "step.txt").read_text() == step
    assert {weight.dtype for weight in read_weights(out).values()} == {torch.float16}


@pytest.fixture(scope="module")
def lora_run(tmp_path_factory):
    return saved_lora_run(tmp_path_factory, "Gemma 3")


def saved_lora_run(tmp_path_factory, family):
    """Returns a run over a bfloat16 base, and the logprobs of its policy in float32."""
    folder = RunFolder(tmp_path_factory.mktemp("lora"))
    source = published_model(tmp_path_factory.mktemp("source"), family)
    config = TrainConfig(lora_rank=4, dtype="bfloat16")
    learner = Learner(load_model(source), config, Objective(AlgorithmConfig()))
    for layer in adapted_layers(learner.model).values():
        torch.nn.init.normal_(layer.lora_B["default"].weight, std=5e-5)

    async def save():
        async with folder.new_checkpoint(1, 0, keep=1) as draft:
            Snapshot(learner).write(draft)

    with folder.writing(values()):
        asyncio.run(save())
    before = reference_logprobs(load_model(source), TEXT, 1.0)
    shutil.rmtree(source)
    trained = pytest.approx(reference_logprobs(learner.model.float(), TEXT, 1.0), abs=1e-5)
    assert before != trained
    return folder, trained


def test_an_adapter_is_merged_without_being_rounded_away(lora_run, export, tmp_path, caplog):
    folder, trained = lora_run
    assert {w.dtype for w in read_weights(folder.path / "bases/step-1").values()} == {
        torch.bfloat16
    }
    found = find_model(ModelConfig(name=str(folder.checkpoint)), None, tmp_path / "files")
    assert reference_logprobs(load_model(found.weights), TEXT, 1.0) == trained
    found = as_whole_model(found)
    assert "adapter is merged in, and weights in bfloat16 keep about" in caplog.text
    for model in (folder.checkpoint / "model", found.weights, export(folder.path)):
        assert reference_logprobs(AutoModelForCausalLM.from_pretrained(model), TEXT, 1.0) == trained
    assert not any((tmp_path / "out").glob("adapter*"))
    assert (tmp_path / "out/preprocessor_config.json").read_text() == PROCESSOR

    export(folder.path, "--dtype", "float16", target=tmp_path / "half")
    assert {w.dtype for w in read_weights(tmp_path / "half").values()} == {torch.float16}
    assert "Weights in bfloat16 keep about" in caplog.text


async def evaluated(checkpoint, scratch, **settings):
    """Returns the plan of a job that does not train, whose engine gives the policy's logprobs."""
    config = ModelConfig(name=str(checkpoint))
    model = find_model(config, None, scratch)
    plan = job_plan(model.files, backend="transformers", dtype="float32", **settings)
    plan, _ = with_weights_to_load(replace(plan, trains=False), model, config)
    engine = Engine()
    await engine.start(plan.engine, plan.model, 0, duties=Duties.of(plan))
    if plan.own_weights.adapter:
        await send_adapter(checkpoint, handle_of("e", engine), 60)
    reply = await engine.sample(TEXT[:2], Sampling(4, 1.0))
    await engine.close()
    expected = reference_logprobs(load_model(checkpoint / "model"), TEXT[:2] + reply.token_ids, 1.0)
    assert reply.logprobs == pytest.approx(expected[2:], abs=1e-5)
    return plan


def test_an_evaluation_serves_the_adapter_where_it_can(lora_run, tmp_path_factory, tmp_path):
    plain = saved_lora_run(tmp_path_factory, "Qwen3")[0].checkpoint
    cases = [(plain, None), (plain, "merged"), (lora_run[0].checkpoint, None)]
    plans = [
        asyncio.run(evaluated(checkpoint, tmp_path / str(number), train={"lora_sync": sync}))
        for number, (checkpoint, sync) in enumerate(cases)
    ]
    assert [plan.own_weights.adapter for plan in plans] == [(plain, 4), None, None]


def test_an_adapter_is_never_taken_for_its_base_alone(lora_run, tmp_path):
    checkpoint = lora_run[0].checkpoint
    with pytest.raises(ValueError, match="holds an adapter and names its base"):
        read_weights(checkpoint / "model")
    alone = shutil.copytree(checkpoint, tmp_path / "far/from/home")
    config = ModelConfig(name=str(alone))
    with pytest.raises(ConfigError, match=f"lacks the weights .* to {alone}/base"):
        find_model(config, None, tmp_path / "first")

    shutil.copytree(lora_run[0].path / "bases/step-1", alone / "base")
    full = mock.patch("train.pretrained.weight_files.save_file", side_effect=SafetensorError())
    with full, pytest.raises(ConfigError, match=r"cannot merge the adapter .* Set TMPDIR"):
        as_whole_model(find_model(config, None, tmp_path / "second"))
    adapter = alone / "adapter/adapter_model.safetensors"
    save_file({name.replace("q_proj", "odd"): w for name, w in load_file(adapter).items()}, adapter)
    with pytest.raises(ValueError, match="has layers that its base lacks"):
        AdaptedModel(alone)


def test_a_released_run_exports(tmp_path, export, caplog):
    with tarfile.open(RELEASED_RUNS) as runs:
        runs.extractall(tmp_path / "runs", filter="data")
    saved = max(tmp_path.glob("runs/**/checkpoints/step-*/model"))
    torch.testing.assert_close(read_weights(export(saved)), read_weights(saved))
    assert "does not say what dtype its source had" in caplog.text


def test_each_refusal_names_its_cause_and_leaves_nothing(run, export, tmp_path, capsys):
    def refusal(*arguments, code=2, **options):
        before = sorted(tmp_path.iterdir())
        with pytest.raises(SystemExit) as exit:
            export(*arguments, **options)
        assert (exit.value.code, sorted(tmp_path.iterdir())) == (code, before)
        return capsys.readouterr().err

    assert "the run has the checkpoints 2, 10, best" in refusal(run, "--step", "3")
    assert "is one checkpoint" in refusal(run / "checkpoints/step-2", "--step", "2")
    assert "is not a run folder" in refusal(tmp_path)
    assert "is a URL. Copy it to a folder" in refusal("s3://bucket/run")
    assert "is not an empty folder" in refusal(run, target=run)
    assert "cannot export to" in refusal(run, target=run / "run.json/out", code=1)

    own = shutil.copytree(run, tmp_path / "run")
    model = own / "checkpoints/step-10/model"
    write_weights(((n, w * 1e6) for n, w in read_weights(model).items()), model)
    assert "too large for float16. Choose another --dtype" in refusal(own, "--dtype", "float16")
    shutil.rmtree(model)
    assert "holds no weights: they are with the service" in refusal(own)
    shutil.rmtree(own / "checkpoints")
    assert "has no checkpoint" in refusal(own)


def test_a_template_that_only_the_processor_has_is_used(tmp_path):
    source = published_model(tmp_path / "source", "Mistral 3")
    (source / "chat_template.jinja").unlink()
    (source / "chat_template.json").write_text(json.dumps({"chat_template": OWN_TEMPLATE}))
    found = find_model(ModelConfig(name=str(source)), None, tmp_path / "files")
    assert found.tokenizer.chat_template == OWN_TEMPLATE
    assert found.files.settings()["architectures"] == ["MistralForCausalLM"]


def test_mistrals_own_vocabulary_file_does_not_displace_the_template(tmp_path):
    source = published_model(tmp_path / "source", "Mistral 3")
    shutil.copy(files("mistral_common") / "data/tekken_240911.json", source / "tekken.json")
    found = find_model(ModelConfig(name=str(source)), None, tmp_path / "files")
    assert found.tokenizer.chat_template == TEMPLATE
