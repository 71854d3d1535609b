import codecs
from pathlib import Path

import pytest
from atroposlib.envs.base import BaseEnv, EvalHandlingEnum
from atroposlib.envs.server_handling.server_manager import ServerBaseline

from environments.atropos.script import cli
from environments.atropos.script.settings import read_settings
from tests.environments.script.conftest import KEY
from tests.environments.script.notes_env import NotesConfig, NotesEnv
from tests.run_api_server import free_port

YAML = """\
env:
  system_prompt: Écris.
  group_size: 5
  total_steps: 9
  eval_handling: LIMIT_TRAIN
  extra_body:
    provider: {sort: speed}

openai:
  model_name: from-file
  timeout: 7
"""


def settings(*flags, command="serve", file=None):
    if file is not None:
        Path("c.yaml").write_bytes(file if isinstance(file, bytes) else file.encode())
        flags = ("--config", "c.yaml", *flags)
    return read_settings(NotesEnv, command, flags)


def test_flags_beat_the_file_which_beats_config_init():
    flags = ("--env.group_size=6", "--openai.timeout", "8", "--env.extra_body", '{"top_p": 0.5}')
    read = settings(*flags, file=YAML)
    assert (read.env.group_size, read.env.total_steps, read.env.max_agent_turns) == (6, 9, 4)
    assert read.env.eval_handling == EvalHandlingEnum.LIMIT_TRAIN
    provider = {"sort": "speed", "allow_fallbacks": True}
    assert read.env.extra_body == {"provider": provider, "top_p": 0.5}
    assert [(s.model_name, s.timeout) for s in read.servers] == [("from-file", 8)]


@pytest.mark.parametrize(
    ("flags", "field", "value"),
    [
        (["--env.words", '["oak", "elm"]'], "words", ["oak", "elm"]),
        (["--env.system_prompt", '["oak"]'], "system_prompt", '["oak"]'),
        (["--env.system_prompt", "42"], "system_prompt", "42"),
        (["--env.system_prompt=a=b"], "system_prompt", "a=b"),
        (["--env.system_prompt", "None"], "system_prompt", None),
        (["--env.thinking_mode", "--slurm", "false"], "thinking_mode", True),
        (["--env.use_wandb", "False"], "use_wandb", False),
        (["--env.total_steps", "-1"], "total_steps", -1),
        (["--env.tool_result_overrides.terminal", "9"], "tool_result_overrides", {"terminal": 9}),
    ],
)
def test_a_flag_is_read_as_its_field_needs(flags, field, value):
    assert getattr(settings(*flags).env, field) == value


def test_text_in_a_file_stays_text():
    assert settings(file="env: {system_prompt: 2024-13-45}").env.system_prompt == "2024-13-45"
    assert settings(file="env:\n  system_prompt: ${1:-x}").env.system_prompt == "${1:-x}"


def test_process_has_defaults_of_its_own():
    env = settings(command="process").env
    assert (env.include_messages, env.ensure_scores_are_not_same) == (True, False)
    assert (env.data_path_to_save_groups, env.wandb_name) == ("data/notes.jsonl", "notes")
    assert settings().env.ensure_scores_are_not_same
    assert not settings(command="process", file="env: {use_wandb: no}").env.use_wandb


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + YAML.encode(),
        YAML.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + f"\n\n{YAML}\n\n".encode("utf-16-be"),
    ],
    ids=["bom", "utf16-crlf", "utf16be-blank-lines"],
)
def test_yaml_as_people_save_it(saved):
    assert settings(file=saved).values() == settings(file=YAML).values()


@pytest.mark.parametrize(
    ("flags", "file", "message"),
    [
        ("--env.group_sise 2", None, "unknown key env.group_sise. Did you mean env.group_size?"),
        ("--group_size 2", None, "unknown key --group_size"),
        (f"--openai.apikey {KEY}", None, "Did you mean openai.api_key?"),
        (f"--openai.api_key= {KEY}", None, "a stray word follows --openai.api_key"),
        ("--env.group_size 0", None, "env.group_size='0': Input should be greater than 0"),
        ("--env.words oak", None, """valid list, such as '["a", "b"]'"""),
        ("--env.terminal_backend dokcer", None, "not one of local, docker"),
        ('--env.enabled_toolsets ["termnal"]', None, "Unknown toolset 'termnal'"),
        ("--env.sandbox_settings.imag x", None, "env.sandbox_settings.imag"),
        ("--testing", None, "there is no mock server"),
        ("--config none.yaml", None, "cannot read none.yaml"),
        ("", "Env: {}", "unknown key Env. Did you mean env?"),
        ("", "env: {}\nenv: {}", "c.yaml, line 2: env is set twice"),
        ("", "env: [1]", "env must hold `field: value` lines"),
        ("", "- 1", "must be a mapping"),
        pytest.param("", "env: " + "[" * 500 + "]" * 500, "more than 32 deep", id="deep"),
        ("", "env: &a {extra_body: *a}", "c.yaml, line 1: an alias lies inside"),
        pytest.param("--env.extra_body " + "[" * 5000, None, "more than 32 deep", id="open flag"),
        pytest.param("--env.words " + "[" * 99 + "]" * 99, None, "than 32 deep", id="deep flag"),
        pytest.param("--env" + ".a" * 2000, None, "more than 32 deep", id="long flag"),
        ("", "\n", "c.yaml is empty"),
        ("", f"openai:\n  api_key: {KEY}: x", "c.yaml, line 2"),
        ("", f"openai: {{api_key:{KEY}}}", "unknown key openai.api_key"),
        ("--openai.timeout 1", "openai: [{}, {}]", "--openai flags need a single server"),
        ("", None, "no model server is set"),
        ("--openai.base_url localhost:1", None, "must start with http://"),
        ("--openai.base_url http://127.0.0.1:{port}/v1", None, "nothing answers at 127.0.0.1"),
        ("--openai.base_url http://127.0.0.1:{port} --openai.server_type trl", None, "vllm or"),
        (
            "--openai.base_url http://127.0.0.1:{port} --openai.server_type vllm",
            None,
            "cannot load",
        ),
    ],
)
def test_a_wrong_setting_gets_one_line(flags, file, message, capsys):
    flags = flags.replace("{port}", str(free_port())).split()
    if file:
        Path("c.yaml").write_text(file)
        flags += ["--config", "c.yaml"]
    assert cli.main(NotesEnv, ["process", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert KEY not in line
    assert not list(Path().glob("data/*"))


def test_a_missing_back_end_is_reported_before_the_model_is_asked(run, model):
    flags = ("--env.terminal_backend", "singularity")
    ended = run(NotesEnv, "process", *flags, "--env.sandbox_settings.singularity.program", "/none")
    assert (ended.status, model.requests) == (2, [])
    assert "env.terminal_backend=singularity" in ended.err


def test_help_lists_the_fields_without_the_key(run):
    ended = run(NotesEnv, "process", "--help")
    assert (ended.status, "max_agent_turns: 4" in ended.out) == (0, True)
    assert run(NotesEnv, "train").status == 2


def test_several_servers_take_episodes_in_turn(model):
    listed = [{"base_url": model.url, "model_name": name} for name in ("first", "second")]
    Path("c.yaml").write_text(f"openai: {listed}")
    NotesEnv.cli(["process", "--config", "c.yaml", "--env.total_steps", "1"])
    assert {request.body["model"] for request in model.requests} == {"first", "second"}


def test_an_environment_has_every_attribute_of_an_atropos_one(monkeypatch):
    class Plain(BaseEnv):
        get_next_item = evaluate = None

    monkeypatch.setattr("atroposlib.envs.base.AutoTokenizer.from_pretrained", lambda name: None)
    config = NotesConfig(data_path_to_save_groups="groups.jsonl")
    ours = NotesEnv(config, ServerBaseline())
    assert not Path("groups.jsonl").exists()
    plain = Plain(NotesConfig(), ServerBaseline())
    assert vars(plain).keys() - vars(ours).keys() == {"tokenizer"}
    assert ours.max_num_workers == plain.max_num_workers
