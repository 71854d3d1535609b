"""Which parser a run gets, and what it is told where none reads the model's calls."""

from types import SimpleNamespace

import pytest

from environments.messages import Demonstration
from parsers import Reply, ToolCallParser, get_parser, register_parser, registry
from parsers.bridge import TokenBridge
from parsers.json_formats import Hermes
from rollout.config.compose import compose
from rollout.errors import ConfigError
from rollout.preflight.env_config import env_sources
from rollout.preflight.envs import RunEnvs
from tests.parsers.families import FAMILIES, read_template
from tests.parsers.test_bridge_templates import chatml, chatml_tokenizer
from tests.parsers.test_round_trip import Model

NO_TOOLS = "env.enabled_toolsets=[]"
TEACHER = f"model.warm_start.teacher={__name__}:"


def writing(call):
    """A template that lists the tools, and writes each call `c` like this."""
    calls = "{% for t in m.tool_calls or [] %}{% set c = t.function %}" + call + "{% endfor %}"
    return "{{ tools | tojson }}" + chatml("{{ m.content }}" + calls)


AS_OBJECT = "{{ {'name': c.name, 'arguments': c.arguments} | tojson }}"
UNKNOWN = writing("RUN {{ c.name }} WITH {{ c.arguments | tojson }}")
NO_CALLS = writing("")


def in_content(count, rng):
    call = FAMILIES["qwen3"].write_calls([("terminal", {"command": "ls"})])
    return [Demonstration([{"role": "assistant", "content": call}], [])]


def in_words(count, rng):
    return [Demonstration([{"role": "assistant", "content": "Yes."}], [])]


async def chosen(template, *overrides):
    if "{" in template:
        bridge = TokenBridge(chatml_tokenizer(template, eos="</s>"))
    else:
        bridge = Model(read_template(template)).bridge
    config = compose(["model=some/model", *overrides])
    envs = RunEnvs(config, env_sources(config, trains=True), None)
    await envs.set_up(only_shipped=False)
    return envs.fit_to(SimpleNamespace(bridge=bridge), 100_000)


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "_PARSERS", dict(registry._PARSERS))


@pytest.mark.parametrize(
    ("template", "parser"),
    [
        ("gptoss", "harmony"),
        ("glm4_7", "glm47"),
        (writing(f"<tool_call>{AS_OBJECT}</tool_call>"), "hermes"),
        (writing(f"<TOOLCALL>[{AS_OBJECT}]</TOOLCALL>"), "nemotron_json"),
    ],
)
async def test_the_default_is_the_parser_that_reads_all_of_the_call(template, parser, caplog):
    assert await chosen(template) == parser
    assert warnings(caplog) == []


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        (UNKNOWN, "own call, 'RUN look_up WITH"),
        (
            writing(
                "<tool_call>{{ c.name }}{% for k in c.arguments %}<arg_key>{{ k }}</arg_key>"
                "<arg_value>{{ c.arguments[k] }}</arg_value>{% endfor %}</tool_call>"
            ),
            r"glm47 reads .*'tags': \"\[",
        ),
        (writing("{% for v in c.arguments.values() %}{{ '=' + v }}{% endfor %}"), "fails on"),
        (writing(f"<tool_call></s>{AS_OBJECT}</tool_call>"), "own call, '<tool_call>'"),
    ],
    ids=["unknown", "lists as Python prints them", "only strings", "stop token in the call"],
)
async def test_a_call_that_does_not_read_back_is_refused_with_the_fix(template, cause):
    with pytest.raises(ConfigError, match=f"{cause}.*chatml-tools.*env.tool_call_parser=hermes"):
        await chosen(template)


class Raising(ToolCallParser):
    def read(self, text, tools=None, *, in_reasoning=False) -> Reply:
        raise OSError("Not today.")


@pytest.mark.parametrize(
    ("template", "parser", "said"),
    [
        ("gptoss", "hermes", "writes harmony calls, and the parser reads hermes"),
        ("qwen3_coder", "hermes", "finds it malformed"),
        (UNKNOWN, "hermes", "calls such as 'RUN look_up"),
        ("qwen3", "raising", "raises OSError: Not today."),
        ("lfm2", "lfm2", "lfm2 is untested"),
    ],
)
async def test_a_named_parser_runs_with_a_warning(template, parser, said, caplog):
    register_parser("raising", Raising)
    assert await chosen(template, f"env.tool_call_parser={parser}") == parser
    assert [said in warning for warning in warnings(caplog)] == [True]


async def test_a_named_parser_that_reads_the_call_gets_no_warning(caplog):
    assert await chosen("qwen3", "env.tool_call_parser=qwen") == "qwen"
    assert warnings(caplog) == []


async def test_a_parser_of_ones_own_can_be_picked():
    register_parser("mine", type("Mine", (Hermes,), {"opener": "<run>", "closer": "</run>"}))
    assert await chosen(writing(f"<run>{AS_OBJECT}</run>")) == "mine"


@pytest.mark.parametrize(
    ("template", "parser"), [(NO_CALLS, "hermes"), (f"[TOOL_CALLS]f[ARGS]{NO_CALLS}", "mistral")]
)
async def test_a_template_without_calls_runs_untested(template, parser, caplog):
    assert await chosen(template) == parser
    assert ["untested" in warning for warning in warnings(caplog)] == [True]


@pytest.mark.parametrize(
    ("template", "parser"), [(UNKNOWN, "hermes"), ("smollm2", "hermes"), ("gptoss", "harmony")]
)
async def test_without_tools_nothing_is_refused(template, parser, caplog):
    assert await chosen(template, NO_TOOLS) == parser
    assert warnings(caplog) == []


async def test_an_agent_that_may_bring_tools_is_warned(caplog):
    assert await chosen(UNKNOWN, "env=own_agent", NO_TOOLS) == "hermes"
    assert ["will not be read" in warning for warning in warnings(caplog)] == [True]


@pytest.mark.parametrize(
    ("template", "teacher", "parser"),
    [
        ("glm4_7", "in_content", "hermes"),
        ("lfm2", "in_content", "hermes"),
        ("glm4_7", "in_words", "glm47"),
    ],
)
async def test_a_warm_start_that_writes_hermes_calls_keeps_hermes(template, teacher, parser):
    assert await chosen(template, TEACHER + teacher) == parser


async def test_in_a_mix_auto_yields_to_a_name_and_two_names_conflict():
    source = "environments.file_chores.file_chores_env"
    mix = ["env=mix", *(f"+env.mix.{name}.source={source}" for name in "ab")]
    mix.append("+env.mix.a.tool_call_parser=hermes")
    assert await chosen("glm4_7", *mix) == "hermes"
    with pytest.raises(ConfigError, match=r"different parsers \(glm47, hermes\)"):
        await chosen("glm4_7", *mix, "+env.mix.b.tool_call_parser=glm47")


def test_an_environment_can_still_look_up_its_default_setting():
    assert type(get_parser("auto")) is Hermes


async def test_a_template_that_holds_back_the_calls_of_a_last_turn_is_still_tested(caplog):
    calls = writing(f"<TOOLCALL>[{AS_OBJECT}]</TOOLCALL>")
    template = calls.replace("m.tool_calls or []", "([] if loop.last else m.tool_calls or [])")
    assert await chosen(template) == "nemotron_json"
    assert warnings(caplog) == []
