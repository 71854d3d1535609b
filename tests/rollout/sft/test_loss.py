"""The supervised loss and its gradient are those of transformers and of TRL."""

import pytest
import torch

from parsers.bridge import TokenBridge
from parsers.masks import NOT_SAMPLED
from rollout.config.schema import SftConfig
from rollout.preflight.sft_data import SftData
from tests.rollout.sft.chats import QWEN, chat, new_model, sums, written
from train.config import TrainConfig
from train.learner import Learner
from train.supervised import Supervised, summed_loss


@pytest.fixture
def groups(tmp_path):
    rows = [chat("shelf"), chat("the long table"), *sums(4)]
    config = SftConfig(data=written(tmp_path / "d.jsonl", rows), eval_share=0)
    return SftData(config, TokenBridge(QWEN.tokenizer()), 512, 0, tmp_path).batch(1)


def gradient_of(model):
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def ours(model, groups):
    """A step's loss and gradient, over several micro-batches, and the held-out loss before it."""
    config = TrainConfig(micro_batch_tokens=256, max_grad_norm=1e9)
    learner, seen = Learner(model, config, Supervised()), []
    learner.optimizer.register_step_pre_hook(lambda *_: seen.append(gradient_of(model)))
    total, tokens = summed_loss(learner, groups)
    assert learner.passes > 1
    return learner.step(groups)["train/loss"], seen[0], total / tokens


def test_the_loss_is_the_mean_over_all_tokens_of_the_replies(groups):
    model = new_model()
    rows = [[torch.tensor(group[key][0]).long()[None] for key in group] for group in groups]
    count = sum((labels != NOT_SAMPLED).sum() for _, labels in rows)
    expected = sum(model(ids, labels=labels, num_items_in_batch=count).loss for ids, labels in rows)
    expected.backward()
    loss, gradient, held_out = ours(new_model(), groups)
    assert [loss, held_out] == pytest.approx([expected.item()] * 2, rel=1e-5)
    torch.testing.assert_close(gradient, gradient_of(model), rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_loss_and_gradient_are_those_of_trls_trainer(groups, seed, tmp_path):
    from datasets import Dataset
    from transformers import TrainerCallback
    from trl import SFTConfig, SFTTrainer

    class KeepsGradient(TrainerCallback):
        def on_pre_optimizer_step(self, *args, model, **kwargs):
            self.gradient = gradient_of(model)

    rows = [
        {"input_ids": g["tokens"][0].tolist(), "labels": g["masks"][0].tolist()} for g in groups
    ]
    settings = SFTConfig(
        str(tmp_path / "trl"),
        max_steps=1,
        per_device_train_batch_size=3,
        gradient_accumulation_steps=2,
        max_grad_norm=0,
        max_length=None,
        bf16=False,
        use_cpu=True,
        seed=seed,
        report_to="none",
        save_strategy="no",
    )
    trainer = SFTTrainer(
        new_model(seed),
        settings,
        train_dataset=Dataset.from_list(rows),
        processing_class=QWEN.tokenizer(),
        callbacks=[kept := KeepsGradient()],
    )
    expected = trainer.train().training_loss
    loss, gradient, _ = ours(new_model(seed), groups)
    error = (gradient - kept.gradient).norm() / kept.gradient.norm()
    print(f"seed {seed}: loss {loss:.7f}, TRL's {expected:.7f}, gradient error {error:.1e}")
    assert loss == pytest.approx(expected, rel=1e-5)
    assert error < 1e-5
