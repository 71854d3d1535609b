"""Whole runs that distil from a teacher on vLLM."""

import os
import signal
import subprocess

import pytest
from transformers import AutoModelForCausalLM

from rollout.config.compose import compose
from rollout.preflight.model import find_model
from tests.cluster import BIN, Run, processes_marked, user_environment, wait_until
from tests.models import random_model, reference_logprobs

pytestmark = [pytest.mark.slow, pytest.mark.extended]
STEPS = 12


def saved_pair(folder):
    """Two random models with the quickstart's tokenizer."""
    (folder / "files").mkdir()
    files = find_model(compose([]).model, None, folder / "files").files.without("config.json")
    for seed, name in enumerate(("student", "teacher")):
        random_model(seed=seed, vocab_size=512, tied=name == "teacher").save_pretrained(
            folder / name
        )
        files.unpack(folder / name)
    return folder / "student", folder / "teacher"


def test_a_run_learns_from_its_teacher_through_the_death_of_both_teacher_and_trainer(tmp_path):
    student, teacher = saved_pair(tmp_path)
    run, log = Run(0, "", tmp_path / "run"), tmp_path / "log"
    settings = f"""model={student} engine=transformers run.dir={run.folder} algorithm=distill
        algorithm.teacher.model={teacher} algorithm.teacher.backend=vllm train.steps={STEPS}
        train.lr=3e-3 train.warmup_steps=0 train.checkpoint_every=100 rollout.group_size=1
        rollout.groups_per_step=16 env.eval_size=2 env.max_token_length=16"""
    variables = user_environment(TEST_MARK=str(tmp_path))
    with log.open("w") as output:
        command = [BIN / "python", "-m", "rollout", "train", *settings.split()]
        job = subprocess.Popen(command, env=variables, stdout=output, stderr=output)
    try:
        wait_until((run.folder / "groups" / "step-3.jsonl").exists, "step 3")
        marked = processes_marked(str(tmp_path))
        cores = [p for p in marked if p.name() == "VLLM::EngineCore"]
        ranks = [p for p in marked if p.name().startswith("ray::Trainer")]
        for process in (cores[0], ranks[0]):
            os.kill(process.pid, signal.SIGKILL)
        assert job.wait(600) == 0, log.read_text()
    finally:
        job.kill()

    steps = run.metrics()[1:]
    assert sum(step["cluster/deaths"] for step in steps) == 2
    assert sum(step["episodes/lost"] for step in steps) == 0
    assert "from their stored groups" in log.read_text()
    assert "equal rewards" not in log.read_text()
    kl = [step["train/teacher_kl"] for step in steps]
    assert sum(kl[-3:]) < 0.9 * sum(kl[:3]), kl
    model = AutoModelForCausalLM.from_pretrained(teacher).eval()
    for group in run.groups(1) + run.groups(STEPS):
        (ids,), (masks,), (scores,) = map(group.get, ("tokens", "masks", "ref_logprobs"))
        pairs = zip(reference_logprobs(model, ids, 1.0), masks, strict=True)
        assert scores == pytest.approx([1 if m == -100 else p for p, m in pairs], abs=1e-3)
