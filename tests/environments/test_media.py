"""An image, audio or video is refused wherever it comes in, and never dropped."""

import json

import aiohttp
import pytest

from environments.atropos.collected import made_exact
from environments.data.prompts import read_prompt
from environments.data.rows import Row
from environments.data.text_files import InputError
from environments.dataset_env.dataset_env import DatasetEnv
from environments.endpoint import EndpointServer
from environments.loading import PROMPT_ENV, EnvSource
from environments.messages import Demonstration
from parsers.bridge import TokenBridge
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import encode_demonstrations
from tests.environments.scripted import QWEN, ScriptedEngine, answer

TEXT = {"type": "text", "text": "What is it?"}
ASKED = {"role": "user", "content": [TEXT]}
WITH_MEDIA = [
    ASKED | {"content": [TEXT, {"type": "image_url", "image_url": {"url": "a.png"}}]},
    ASKED | {"content": [TEXT, {"type": "image", "text": ""}]},
    ASKED | {"content": [TEXT | {"video": "a.mp4"}]},
    ASKED | {"content": [TEXT, {"type": "input_audio", "input_audio": {"data": "AA=="}}]},
    ASKED | {"images": ["AA=="]},
]
REFUSAL = "Images, audio and video are not supported"
every_shape = pytest.mark.parametrize("message", WITH_MEDIA)


@every_shape
async def test_in_a_prompt_or_added_to_a_conversation_under_way(message):
    server = ScriptedEngine([answer("A cat.")] * 2).server()
    reply = (await server.chat_completion(messages=[ASKED])).choices[0].message
    for messages in ([message], [ASKED, reply, message], [message, reply, ASKED]):
        with pytest.raises(ValueError, match=REFUSAL):
            await server.chat_completion(messages=messages)


@every_shape
def test_in_a_demonstration(message):
    shown = Demonstration([message, {"role": "assistant", "content": "A cat."}], [])
    with pytest.raises(ConfigError, match=f"demonstration 1: .*{REFUSAL}"):
        encode_demonstrations([shown], QWEN.tokenizer(), TokenBridge(QWEN.tokenizer()))


async def test_in_an_agents_request():
    server = EndpointServer()
    await server.start()
    async with server.expose(None) as endpoint, aiohttp.ClientSession() as session:
        url = f"{endpoint.base_url}/chat/completions"
        key = {"Authorization": f"Bearer {endpoint.api_key}"}
        for message in WITH_MEDIA:
            response = await session.post(url, json={"messages": [message]}, headers=key)
            assert (response.status, REFUSAL in await response.text()) == (400, True)
    await server.close()


@every_shape
def test_in_a_rows_messages(message):
    with pytest.raises(InputError, match=f"line 2: prompt, message 1, .*{REFUSAL}"):
        read_prompt(Row("line 2", {"prompt": [message]}), "prompt")


def test_the_empty_keys_of_a_table_are_no_media():
    message = {"role": "user", "content": [TEXT | {"image": None}], "images": []}
    assert read_prompt(Row("", {"prompt": [message]}), "prompt")[0]["content"] == TEXT["text"]


@pytest.mark.parametrize("source", [PROMPT_ENV, DatasetEnv.__module__])
@pytest.mark.parametrize(
    ("cells", "is_refused"),
    [
        ({"image": object()}, True),  # As `datasets` decodes one.
        ({"image": "python:3.12", "images": [{"bytes": b""}]}, True),
        ({"images": json.dumps(["a.JPG"]), "image": "python:3.12"}, False),
        ({"image_2": "data:image/png;base64,AA=="}, True),
        ({"check": None, "video_url": "https://example.com/a.mp4?t=1"}, True),
        ({"check": None, "images": json.dumps(["a.JPG"])}, True),
        ({"decoded_audio": {"array": [0.0]}}, True),
        ({"image": "python:3.12", "images": [], "num_images": 0, "image_size": [1, 2]}, False),
    ],
)
def test_in_a_column(source, cells, is_refused):
    env = EnvSource(source, {"dataset_name": "rows.jsonl"}).build(None)
    row = Row("line 2", {"prompt": "What is it?", "answer": "A cat", "check": "true", **cells})
    if is_refused:
        with pytest.raises(InputError, match=f"line 2: {list(cells)[-1]} holds an image"):
            env.read_item("a", row)
    else:
        assert env.read_item("a", row).sandbox.image == "python:3.12"


def test_in_a_group_that_an_environment_collected():
    with pytest.raises(ValueError, match=REFUSAL):
        made_exact({"tokens": [[1]], "masks": [[1]], "scores": [1], "images": ["AA=="]}, [], None)
