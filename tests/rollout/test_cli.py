"""A command that cannot run fails with one message, before Ray starts or anything is written."""

import subprocess
import sys

import pytest

import rollout.jobs.base
from rollout.cli import main
from rollout.config.compose import compose
from tests.published import published_model

BROKEN_ENV = """
from environments.hermes_base_env import HermesAgentBaseEnv

class Half(HermesAgentBaseEnv):
    def format_prompt(self, item):
        return ""
"""


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rollout.jobs.base, "connect", lambda _: pytest.fail("Ray was started"))
    monkeypatch.setattr("actors.cluster.connect.prepare_process", lambda _: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("rollout.reporting.progress.log_to_console", lambda _: None)

    def refusal(*overrides, job="train"):
        monkeypatch.setattr(sys, "argv", ["rollout", job, "run.dir=run", *overrides])
        with pytest.raises(SystemExit) as exit:
            main()
        message = capsys.readouterr().err
        assert exit.value.code == 2
        assert message.count("rollout: error: ") == 1
        assert not (tmp_path / "run").exists()
        return message

    return refusal


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("train.lrr=1", "unknown key train.lrr. Did you mean train.lr?"),
        ("+train.stpes=1", "unknown key train.stpes. Did you mean train.steps?"),
        ("trian.lr=1", "unknown key trian. Did you mean train?"),
        ("env.max_turns=2", "unknown key env.max_turns. Did you mean env.max_agent_turns?"),
        ("env.max_agent_turns=0", "env.max_agent_turns=0: Input should be greater than 0"),
        ("train.lr=fast", "train.lr='fast'"),
        ("train.lr=-1", "train.lr=-1"),
        ("model=tinny", "unknown model 'tinny'. Choose from: distilgpt2, pretrained, tiny"),
        ("model=./nowhere/model", "unknown model './nowhere/model'"),
        ("model.name=gpt2", "write model=pretrained model.name=gpt2"),
        ("experiment=nope", "unknown experiment 'nope'"),
        ("rollout.group_size=1", "rollout.group_size=1: GRPO compares the episodes of a group"),
        ("rollout.groups_per_step=0", "rollout.groups_per_step=0"),
        ("engine.context_length=9999", "beyond the model's 512 positions"),
        ("engine.context_length=16", "leaves no room for a reply"),
        ("env=missing.py", "there is no file missing.py"),
        ("env.tool_call_parser=hermez", "Unknown tool-call parser 'hermez'. Known: "),
        ("env.enabled_toolsets=[fiel]", "fiel"),
        ("env.agent_temperature=0", "makes a group's episodes all alike"),
        ("model.chat_template=none.jinja", "cannot read none.jinja"),
        ("train.lr", "train.lr"),
        ("engine=openai", "placeholder tokens, which cannot be trained on"),
        ("engine=remote", "rollout serve engine=remote"),
        ("env=none.jsonl", "cannot read none.jsonl"),
        ("env=none.jsonl env.dataset_name=b.csv", "the data is already given, as none.jsonl"),
        ("env=none.jsonl reward=exat", "unknown reward 'exat'. Did you mean exact?"),
        ("env=none.jsonl reward=exact reward.exact.wieght=1", "Did you mean reward.exact.weight?"),
        ("reward=a.py:f,b.py:f", "two rewards are named f"),
        ("reward=exact", "file-chores scores with its own compute_reward"),
        ("sandbox=none", "sandbox=none forbids sandboxes, and file-chores offers tools"),
        ("sandbox=none env.harness=agent", "env.harness needs one"),
        ("sandbox=none env.enabled_toolsets=[] env.mcp_servers.a.command=a", "servers needs one"),
        ("eval.top_p=0", "eval.top_p=0"),
        ("env=mix", "env.mix.NAME.source"),
        ("env=mix env.mix.a.source=a.py env.mix.a.weight=0", "env.mix.a.weight=0"),
    ],
)
def test_a_mistake_is_named(refusal, overrides, message):
    assert message in refusal(*overrides.split())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("engine=openai", "needs engine.base_url"),
        ("engine=openai engine.base_url=localhost:8000", "is not an http:// or https:// address"),
        ("engine=openai engine.base_url=http://localhost/v1", "needs engine.model"),
        ("engine=remote engine.base_url=http://localhost engine.model=m", "for its tokenizer"),
        ("env.eval_size=0", "there is nothing to evaluate"),
    ],
)
def test_a_mistake_in_an_evaluation_is_named(refusal, overrides, message):
    assert message in refusal(*overrides.split(), job="evaluate")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_unfinished_environment_is_told_what_it_lacks(refusal, tmp_path, encoding):
    (tmp_path / "half.py").write_text(BROKEN_ENV, encoding=encoding, newline="\r\n")
    assert "Half lacks: compute_reward, get_next_item" in refusal("env=half.py")


def test_a_template_that_cannot_be_bridged_is_refused(refusal, tmp_path):
    (tmp_path / "last.jinja").write_text("{{ messages[-1].content }}")
    assert "chat template cannot be used" in refusal("model.chat_template=last.jinja")


def test_overrides_beat_the_experiment_which_beats_the_model():
    assert (compose().train.steps, compose().train.lr) == (50, 1.5e-4)
    config = compose(["model=distilgpt2", "train.steps=3", "cluster=split"])
    assert (config.train.steps, config.model.scratch) == (3, None)
    assert config.cluster.sandbox_resource == "sandbox"
    assert compose(["model=gpt-4.1:free", "engine=openai"]).engine.model == "gpt-4.1:free"


@pytest.mark.parametrize("header", ["# @package _global_", "---"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_experiment_is_read_as_it_was_saved(refusal, tmp_path, encoding, header):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    text = f"{header}\r\n\r\nrollout:\r\n  group_size: 1\r\n"
    (tmp_path / "mine" / "experiment" / "lone.yaml").write_bytes(text.encode(encoding))
    assert "rollout.group_size=1: " in refusal("experiment=lone", "--config-dir", "mine")


def test_a_mistake_in_data_or_config_is_refused_before_torch_loads(tmp_path):
    """Importing it takes longer than all the rest."""
    (tmp_path / "a.csv").write_text("question,input,answer\na,b,c\n")
    (tmp_path / "b.csv").write_text("question,answer\na,b\n")
    (tmp_path / "mine.py").write_text(
        "from environments.terminal_test_env.terminal_test_env import TerminalTestEnv as Base\n"
        "from environments.hermes_base_env import HermesAgentBaseEnv\n"
        "class Mine(Base): setup = HermesAgentBaseEnv.setup"
    )
    mistakes = ["env=a.csv", "env=b.csv model=./none", "env=mine.py env.enabled_toolsets=[x]"]
    program = f"""
import sys
from rollout.cli import main
for mistake in {mistakes}:
    sys.argv = ["rollout", "train", *mistake.split()]
    try:
        main()
    except SystemExit as exit:
        print("status", exit.code, "torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.stdout.count(b"status 2 False") == len(mistakes), done


def test_prompts_that_cannot_fit_are_named(refusal, tmp_path):
    (tmp_path / "a.csv").write_text(f"question,answer\n{'why ' * 600},so\n")
    assert "1 of 1 prompts, such as that of row-1, leave no room" in refusal("env=a.csv")


def test_a_member_without_weight_needs_tasks_to_evaluate(refusal, tmp_path):
    (tmp_path / "idle.py").write_text(
        "from environments.file_chores.file_chores_env import FileChoresEnv\n"
        "class Idle(FileChoresEnv):\n"
        "    async def eval_items(self): return []"
    )
    mix = ["env=mix", "env.mix.a.source=idle.py", "env.mix.b.source=idle.py", "env.mix.b.weight=0"]
    assert "env.mix.b.weight=0, and it has nothing to evaluate on" in refusal(*mix)


def test_a_quantised_model_is_refused_only_where_the_run_would_load_it(refusal, tmp_path):
    source = published_model(tmp_path / "m", "Qwen3", quantization_config={"quant_method": "gptq"})
    assert "quantised with gptq, which cannot be undone" in refusal(f"model={source}")
    remote = ["engine=remote", "engine.base_url=http://127.0.0.1:9", "engine.context_length=9999"]
    assert "beyond the model's 1024" in refusal(f"model={source}", *remote, job="evaluate")
