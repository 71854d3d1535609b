"""`rollout sft` on real ranks."""

import pytest

import rollout
from tests.cluster import BIN, run_command, user_environment
from tests.rollout.sft.chats import model_folder, sums, written

pytestmark = [pytest.mark.slow, pytest.mark.extended]


def losses(metrics):
    return [line[key] for line in metrics for key in ("train/loss", "eval/loss") if key in line]


def test_two_ranks_train_an_adapter_as_one_does(tmp_path):
    model, rows = model_folder(tmp_path / "model"), sums(12)
    settings = ["sft.batch_size=4", "sft.epochs=2", "train.lora_rank=4", "train.lr=1e-3"]
    one = rollout.finetune(model, rows, settings, run_dir=tmp_path / "one")
    data = written(tmp_path / "chats.jsonl", rows)
    command = [BIN / "rollout", "sft", f"model={model}", f"sft.data={data}", *settings]
    two = run_command([*command, "train.ranks=2"], tmp_path / "two", user_environment()).succeeded()
    assert [line.rpartition(": ")[2] for line in two.output.splitlines() if line[:3] == "On "] == [
        "trainer 0, trainer 1"
    ]
    assert losses(two.metrics()) == pytest.approx(losses(one.metrics), rel=1e-4)
    assert one.metrics[-1]["eval/loss"] < one.metrics[0]["eval/loss"]
    assert [path.name for path in one.checkpoint.parent.iterdir()] == ["step-6"]
