import json
import random

import pytest
from transformers import AutoConfig, AutoModelForCausalLM

from environments.agent_loop import AgentResult
from environments.data.jsonl import ResultLog
from environments.messages import MALFORMED_CALL
from environments.outcome import Scored, scored_data_group
from environments.sft_export import SftExport
from environments.tools import resolve_tools
from rollout.config.schema import ProcessConfig
from tests.parsers.families import FAMILIES


def episode(reward, name="terminal", arguments=None, truncated=False, call_id="a"):
    function = {"name": name, "arguments": json.dumps(arguments or {"command": f"echo {reward}"})}
    call = {"id": call_id, "type": "function", "function": function}
    messages = [
        {"role": "user", "content": "Do it."},
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": call_id, "content": "{}"},
        {"role": "assistant", "content": "Done."},
    ]
    return Scored.of(AgentResult(messages, truncated=truncated), reward, 1.0)


def exported(episodes, **settings):
    group = scored_data_group(episodes, "group-0", 1.0)
    tools, _ = resolve_tools(["terminal", "file"], None, None, random.Random(0))
    group["group_overrides"] |= {"env": "toy", "tools": tools}
    export = SftExport(ProcessConfig(**settings), {"toy": 1.0})
    return list(export.rows([group])), export.summary()


def test_each_conversation_that_is_left_out_is_counted_by_its_reason():
    faulty = [episode(0.5), episode(2, truncated=True), episode(1, name=MALFORMED_CALL)]
    rows, summary = exported([episode(1), episode(1, call_id="b"), *faulty])
    assert [row["reward"] for row in rows] == [1]
    for reason in ("truncated", "repeated", "with a malformed call", "with a reward under 1"):
        assert f"1 {reason}" in summary


def test_the_filters_can_be_changed():
    episodes = [episode(0.25), episode(0.5), episode(0.75, truncated=True), episode(0)]
    rows, _ = exported(episodes, min_reward=0.1, keep_truncated=True, best_per_group=2)
    assert [row["reward"] for row in rows] == [0.75, 0.5]


@pytest.mark.parametrize("family", ["qwen3", "qwen3-coder"])
def test_datasets_loads_it_unchanged_and_trl_trains_on_it(tmp_path, family):
    from datasets import load_dataset
    from trl import SFTConfig, SFTTrainer

    write = episode(1, "write_file", {"path": "a", "content": "b"})
    rows, _ = exported([episode(1), write, episode(1, "read_file", {"path": "a", "limit": 3})])
    ResultLog(tmp_path / "sft.jsonl").replace(rows)
    files = str(tmp_path / "sft.jsonl")
    dataset = load_dataset("json", data_files=files, split="train", cache_dir=tmp_path / "cache")

    tokenizer = FAMILIES[family].tokenizer()
    shape = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = AutoConfig.for_model("llama", vocab_size=len(tokenizer), intermediate_size=16, **shape)
    settings = {"max_steps": 1, "max_length": None, "use_cpu": True, "bf16": False}
    trainer = SFTTrainer(
        AutoModelForCausalLM.from_config(config),
        SFTConfig(tmp_path / "out", report_to=[], save_strategy="no", **settings),
        train_dataset=dataset,
        processing_class=tokenizer,
    )
    for row, ids in zip(rows, trainer.train_dataset["input_ids"], strict=True):
        tools = json.loads(row["tools"])
        text = tokenizer.apply_chat_template(row["messages"], tools=tools, tokenize=False)
        assert tokenizer.decode(ids) == text
    assert trainer.train().training_loss > 0
