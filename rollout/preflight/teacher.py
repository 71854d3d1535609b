"""Finds a distilling run's teacher, and refuses one that could not score the student's tokens."""

import importlib.util
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from actors.config import EngineConfig
from actors.engines.remote_teacher import RemoteTeacher
from actors.model_files import ModelFiles, load_tokenizer
from actors.plan import OwnWeights, Plan, TeacherPlan
from environments.data.config_errors import explain
from environments.outcome import EpisodeLost
from environments.scheduling.distillation import ROUNDING
from rollout.errors import ConfigError
from rollout.preflight.model import (
    Model,
    as_whole_model,
    check_loadable,
    copy_config_and_tokenizer,
    find_weights,
)
from sandboxes.extras import missing_vllm
from train.teacher_config import ENGINE_KEYS, TeacherConfig

PROBE_TEXT = "The teacher reads 1234 ids:\n  naïve = {'x': [5.0]}"
PROBE_SECONDS = 120


async def with_teacher(plan: Plan, student: Model | None) -> Plan:
    config = plan.algorithm.teacher
    if not (plan.trains and plan.algorithm.distill_coef and student):
        return plan
    if config is None:
        raise ConfigError(
            "distillation needs a teacher. Set algorithm.teacher.model=NAME, "
            "algorithm.teacher.base_url=URL or algorithm.teacher.from_groups=true"
        )
    if config.from_groups:
        return plan
    try:
        if config.base_url:
            return _within(plan, await _check_server(config, student.tokenizer))
        teacher, context = _in_cluster(plan, config, student)
    except ConfigError as error:
        raise ConfigError(f"algorithm.teacher: {error}") from error
    return replace(_within(plan, context), teacher=teacher)


def _in_cluster(
    plan: Plan, config: TeacherConfig, student: Model
) -> tuple[TeacherPlan, int | None]:
    """Also returns the teacher's context length, if it states one."""
    settings = config.model_dump(include=ENGINE_KEYS, exclude_none=True)
    try:
        engine = EngineConfig.model_validate({"backend": plan.engine.backend} | settings)
    except ValidationError as error:
        raise ConfigError(explain(error, EngineConfig)) from None
    if engine.package and not importlib.util.find_spec(engine.package):
        raise ConfigError(f"{missing_vllm()}\nOr set algorithm.teacher.backend=transformers.")

    weights, folder = find_weights(config.model), student.folder / "teacher"
    assert weights
    folder.mkdir()
    description = copy_config_and_tokenizer(weights, folder)
    _check_vocabulary(folder, student.tokenizer)
    files = ModelFiles.pack(folder)
    model = replace(student, weights=weights, files=files, folder=folder, description=description)
    check_loadable(model)
    form = description.is_wrapped, bool(description.quantisation)
    source = as_whole_model(model).weights or weights
    own = OwnWeights(source, description.published_class.__name__, *form)
    context = getattr(description.config.get_text_config(), "max_position_embeddings", None)
    return TeacherPlan(engine, files, own, config.resource or plan.cluster.engine_resource), context


def _check_vocabulary(folder: Path, student: Any) -> None:
    """The teacher may have further tokens, since the student never samples those."""
    theirs = load_tokenizer(folder).get_vocab()
    if differing := [(i, t) for t, i in student.get_vocab().items() if theirs.get(t) != i]:
        index, token = min(differing)
        raise _other_tokenizer(f"{len(differing)} ids differ, such as {index} for {token!r}")


async def _check_server(config: TeacherConfig, student: Any) -> int:
    """Returns the server's context length."""
    server, every_id = RemoteTeacher(config, PROBE_SECONDS, retries=1), list(range(len(student)))
    try:
        ids, context = await server.encode(PROBE_TEXT)
        if ids != student.encode(PROBE_TEXT, add_special_tokens=False):
            raise _other_tokenizer("it gives a text other ids")
        # Without spaces, which a tokenizer may be set to tidy.
        texts = await server.decode(every_id), student.decode(every_id)
        if len({text.replace(" ", "") for text in texts}) > 1:
            raise _other_tokenizer("it reads some ids as other text")
        (scores,) = await server.score([ids])
    except EpisodeLost as error:
        raise ConfigError(f"{error.lost.cause}. It must be a running vLLM server") from None
    if max(scores) > ROUNDING:
        raise ConfigError("it gives logits. Start it with --logprobs-mode raw_logprobs")
    return context


def _other_tokenizer(evidence: str) -> ConfigError:
    return ConfigError(
        f"its tokenizer is not the student's: {evidence}. A teacher scores the student's own ids, "
        "so choose one of the same family"
    )


def _within(plan: Plan, context: int | None) -> Plan:
    """A teacher needs one position more than a sequence has, since vLLM also samples a token."""
    needed = plan.engine.context_length
    assert needed
    if context is None or context > needed:
        return plan
    if context < needed:
        raise ConfigError(
            f"the teacher's context of {context} tokens is too short for the student's {needed}. "
            f"Set engine.context_length={context - 1}, or give the teacher a longer one"
        )
    engine = plan.engine.model_copy(update={"context_length": context - 1})
    if "context_length" not in plan.engine.model_fields_set:
        engine.model_fields_set.remove("context_length")  # So the memory plan may still lower it.
    return replace(plan, engine=engine)
