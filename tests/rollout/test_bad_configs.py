"""Whatever a config holds, it is read as written, or refused in a line that names the cause."""

import json
import sys

import pytest
import yaml
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from rollout.cli import main
from rollout.config import limits
from rollout.config.compose import compose, for_each_config, quote_value
from rollout.errors import ConfigError
from tests.strategies import json_values, soup

KEY = "sk-do-not-show-this"
PROMPT = "env:\n  system_prompt: "
ESCAPE = "For the text itself, write `\\${`"


def ladder(rung):
    """Each key holds the one before it nine times."""
    return "env:\n  a0: &a0 x\n" + "".join(f"  a{n + 1}: &a{n + 1} {rung(n)}\n" for n in range(12))


@pytest.fixture
def experiment(tmp_path):
    (tmp_path / "experiment").mkdir()

    def experiment(text, name="mine"):
        (tmp_path / "experiment" / f"{name}.yaml").write_text(text)
        return [f"experiment={name}", "--config-dir", str(tmp_path)]

    return experiment


@pytest.fixture
def command(monkeypatch):
    monkeypatch.setattr("actors.cluster.connect.prepare_process", lambda _: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("rollout.reporting.progress.log_to_console", lambda _: None)
    monkeypatch.setattr("rollout.jobs.base.Job.run", lambda _: pytest.fail("the job started"))

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["rollout", "train", *arguments])
        main()

    return command


@pytest.fixture
def refusal(command, capsys):
    def refusal(*arguments):
        with pytest.raises(SystemExit) as exit:
            command(*arguments)
        output = capsys.readouterr()
        (line,) = output.err.splitlines()
        assert (exit.value.code, output.out) == (2, "")
        assert len(line) < 600 and KEY not in line
        return line

    return refusal


FILES = {
    "env.system_prompt: its `${...}` cannot be read": PROMPT + "Run ${1:-x}",
    f"'HOME' not found. `${{` begins a reference to another key. {ESCAPE}": PROMPT + "cd ${HOME}",
    f"type A. `${{` begins a reference to another key. {ESCAPE}": PROMPT + "${A:-x}",
    "env.api_key: `${` begins": f"env:\n  api_key: ${{{KEY}}}",
    "env.system_prompt: it is `???`": PROMPT + "???",
    "env.system_prompt: Recursive": PROMPT + "${env.system_prompt}",
    "references are nested too deep": PROMPT + "${" * 500 + "a" + "}" * 500,
    "mine.yaml, line 2: lists and mappings are nested more than 32": PROMPT + "[" * 500 + "]" * 500,
    "mine.yaml, line 2: an alias lies inside": PROMPT + "&a [*a]",
    "line 7: it holds over 20,000 values": ladder(lambda n: f"[{f'*a{n}, ' * 9}]"),
    "over 2,000 references": ladder(lambda n: f"${{env.a{n}}}" * 9),
    "references stand for over 4 MiB": f"env:\n  a: {'x' * 50_000}\n  b: {'${env.a}' * 90}",
    "or refer to each other": "env: {a: ['${env.b}'], b: ['${env.a}']}",
    "experiment/mine -> experiment/mine": "defaults: [mine]",
    "config -> experiment/mine -> config": "defaults: [/config]",
    "defaults must be a list": "defaults: 3",
    "mine.yaml must hold `key: value` lines": "train",
    "a list stands where `key: value` lines belong": "train: [1]",
    "with a plain space after the colon": f"engine:\n  api_key:\xa0{KEY}",
    "mine.yaml: Expected header format": "# @package\n",
    "unknown key train.a\\nb": 'train: {"a\\nb": 1}',
    "train.lr='xxx": f"train: {{lr: {'x' * 5000}}}",
}


@pytest.mark.parametrize("message", FILES)
def test_a_bad_file_gets_one_line(refusal, experiment, message):
    assert message in refusal(*experiment(FILES[message]), f"env.api_secret={KEY}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["env.system_prompt='Run ${1:-x}'"], ESCAPE),
        ([f"env.api_key={KEY}("], "env.api_key: the override cannot be read"),
        ([f"env.api_key={KEY},b"], "a sweep takes --multirun"),
        (["train.lr"], "'train.lr' is not an override"),
        (["env.x=" + "[" * 40 + "]" * 40], "nested more than 32 deep"),
        (["-m", "run.seed=range(0,10000000)"], "the sweep has over 1,000 runs"),
        (["-m", "run.seed=range(0,501)", "train.steps=1,2"], "the sweep has over 1,000 runs"),
        (["--resolve"], "--resolve flag can only be used"),
        (["--cfg", "job", "train.lrr=1"], "unknown key train.lrr. Did you mean train.lr?"),
        (["env.max_turns=1", "--cfg=job", "--resolve"], "Did you mean env.max_agent_turns?"),
        (["--cfg", "job", "--resolve", "-p", "train.lrr"], "the config has no train.lrr"),
        (["-c", "job", "-p", "run", "train.lr=-1"], "train.lr=-1"),
    ],
)
def test_a_bad_command_line_gets_one_line(refusal, arguments, message):
    assert message in refusal(*arguments)


def test_includes_that_multiply_are_refused(refusal, experiment, monkeypatch):
    monkeypatch.setattr(limits, "MAX_INCLUDES", 40)
    experiment("a: 1", "level6")
    for n in reversed(range(6)):
        arguments = experiment(f"defaults: [level{n + 1}@a, level{n + 1}@b]", f"level{n}")
    assert "include over 40 configs" in refusal(*arguments)


def test_lists_that_references_multiply_are_refused(refusal, experiment, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUES", 500)
    text = json.dumps({"env": {"a": [0] * 100, "b": ["${env.a}"] * 20}})
    assert "the config has over 1,000 values" in refusal(*experiment(text))


def test_many_faults_are_counted_and_not_listed():
    with pytest.raises(ConfigError) as refused:
        compose([f"train.wrong{n}=1" for n in range(25)])
    assert str(refused.value).splitlines()[10:] == ["and 15 more"]


def test_a_reward_from_python_is_checked_alike():
    with pytest.raises(ConfigError, match=r"reward\.judge\.rubric: its `\$\{\.\.\.\}`"):
        compose(reward={"judge": {"source": "judge", "rubric": "Is it ${1:-x}?"}})


def test_escapes_aliases_and_references_keep_their_meaning(command, experiment, capsys):
    text = PROMPT + "Run \\${1:-x} on seed ${run.seed}\ntrain: {steps: &n 7, lr: 1e-4}\n"
    command(*experiment(text + "run: {seed: *n}"), "--cfg", "job", "--resolve")
    assert yaml.safe_load(capsys.readouterr().out)["train"]["steps"] == 7
    command(*experiment(text), "--cfg", "job", "--resolve", "--package", "env.system_prompt")
    assert capsys.readouterr().out == "Run ${1:-x} on seed 0\n"
    (config,) = configs_of(experiment(text + "run: {seed: *n}"))
    assert (config.env.system_prompt, config.train.lr) == ("Run ${1:-x} on seed 7", 1e-4)


def configs_of(arguments):
    found = []
    for_each_config(arguments, found.append)
    return found


# Hydra takes a fifth of a second for each example.
FEW = settings(
    max_examples=settings().max_examples // 10,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
PIECES = [*"${}[]:,.'\"\\=@~+-?*&!# \n", "${", "${oc.env:", "${env.", "run.seed", "_self_", "???"]
NAMES = st.sampled_from(["defaults", "env", "train", "reward", "model", "hydra", "lr", "source"])
LITERAL = soup(PIECES).filter(lambda text: "${" not in text and not text.endswith("???"))


def assert_read_or_refused(arguments):
    try:
        configs_of(arguments)
    except ConfigError as error:
        lines = str(error).splitlines()
        assert 1 <= len(lines) <= 11 and all(0 < len(line) < 1000 for line in lines)


@FEW
@given(st.dictionaries(NAMES, json_values(soup(PIECES, 4), NAMES), min_size=1, max_size=2))
def test_any_file_is_read_or_refused(experiment, values):
    assert_read_or_refused(experiment(json.dumps(values)))


@FEW
@given(st.lists(NAMES, min_size=1, max_size=2), soup(PIECES, 5))
def test_any_override_is_read_or_refused(names, value):
    assert_read_or_refused([f"{'.'.join(names)}={value}"])


@FEW
@given(LITERAL)
@example("C:\\runs\\")
@example("a\\'b")
def test_a_quoted_value_arrives_as_it_was(text):
    assert compose([f"run.dir={quote_value(text)}"]).run.dir == text
