"""Plain Atropos environments, built and run as their actor does."""

import pickle
from unittest import mock

import pytest
from atroposlib.envs.base import BaseEnv
from atroposlib.utils.tokenize_for_trainer import tokenize_for_trainer

from actors.episodes.environment_host import EnvironmentHost
from environments.atropos.hosted import hosted
from environments.data.text_files import InputError
from environments.episode.items import PickledItem
from environments.loading import EnvSource
from environments.models.manager import Models
from tests.environments.scripted import QWEN, ScriptedEngine, answer
from tests.jobs.hermes_env import NoteEnv

ASK = [{"role": "user", "content": "1+1"}, {"role": "assistant", "content": "Two."}]
ASK += [{"role": "user", "content": "2+2"}]


class TwoGroups(BaseEnv):
    """Rewrites the reply in its second group."""

    async def get_next_item(self): ...

    async def evaluate(self): ...

    async def collect_trajectories(self, item):
        reply = (await self.server.chat_completion(messages=ASK)).choices[0].message.content
        chats = ([*ASK, {"role": "assistant", "content": text}] for text in (reply, "Five."))
        rows = (tokenize_for_trainer(self.tokenizer, chat, False, True) for chat in chats)
        return [{"tokens": [r["tokens"]], "masks": [r["masks"]], "scores": [1]} for r in rows], []


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    QWEN.tokenizer().save_pretrained(folder := tmp_path_factory.mktemp("tokenizer"))
    return folder


def build(folder=None, **settings):
    return EnvSource(f"{__name__}:TwoGroups", settings).build(folder)


async def test_a_refused_group_is_lost_alone_and_unsampled_text_is_named_once(folder, caplog):
    host, env = EnvironmentHost(), build(folder)
    env.server = Models(ScriptedEngine([answer("Four.")] * 2).server, on_open=host._opened)
    host._envs = [env]
    for host._trains, kind in (False, "list"), (True, "ndarray"):
        collected = await host._collect(0, PickledItem(pickle.dumps(1)), 60)
        assert type(collected.groups[0]["tokens"][0]).__name__ == kind
    await host.close()
    assert len(collected.groups) == 1
    assert ["asks to train 'Five." in lost.cause for lost in collected.lost] == [True]
    assert caplog.text.count("did not sample, such as 'Two.") == 1


@pytest.mark.parametrize(("base", "apart"), [(TwoGroups, None), (NoteEnv, "Hm.")])
async def test_a_plain_environment_gets_a_thought_once_as_from_atropos(base, apart):
    class Thinking(base):
        async def evaluate(self):
            self.reply = (await self.server.chat_completion(messages=ASK)).choices[0].message

    host, env = EnvironmentHost(), hosted(Thinking, *Thinking.config_init())
    engine = ScriptedEngine([answer("<think>Hm.</think>Four.")])
    env.server, host._envs = Models(engine.server, on_open=host._opened), [env]
    await host.evaluate(0)
    await host.close()
    assert (env.reply.content, env.reply.reasoning_content) == ("<think>Hm.</think>Four.", apart)


def test_ids_of_a_chat_read_as_a_list_and_as_a_mapping(folder):
    env = build(folder)
    own = type(env.tokenizer).from_pretrained(folder)
    expected = own.apply_chat_template(ASK)
    for tokenizer in (env.tokenizer, own):
        env.tokenizer = tokenizer
        ids = env.tokenizer.apply_chat_template(ASK)
        assert ids == ids["input_ids"] == ids.input_ids == expected["input_ids"]
        assert type(pickle.loads(pickle.dumps(ids))) is list
        assert env.tokenizer.apply_chat_template(ASK, return_dict=True) == expected


@pytest.mark.parametrize("settings", [{}, {"tokenizer_name": "someone/model"}])
async def test_without_a_model_a_tokenizer_is_downloaded_only_if_named_and_used(settings):
    with mock.patch(
        "transformers.AutoTokenizer.from_pretrained", side_effect=OSError("No")
    ) as load:
        env = build(**settings)
        async with Models(ScriptedEngine([]).server).managed_server(tokenizer=env.tokenizer):
            assert not load.called
        with pytest.raises(
            InputError, match="cannot load" if settings else "Set env.tokenizer_name"
        ):
            env.tokenizer.encode("a")
    assert load.call_args.kwargs["local_files_only"] == (not settings)
