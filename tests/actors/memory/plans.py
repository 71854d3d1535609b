"""Plans of published models' sizes, made from a command line as a job makes them."""

import json
from dataclasses import fields, replace

from actors.cluster.fitting import Fit
from actors.memory.hardware import described
from actors.model_files import ModelFiles
from actors.plan import Plan
from benchmarks.model_shapes import SHAPES
from rollout.config.compose import compose
from rollout.preflight.prepare import _with_roles_needed, with_context_length

MARKS = {"engine": 1, "trainer": 1, "sandbox": 1}


def plan_for(overrides, trains=True, settings=None):
    config = compose(["engine=vllm", *overrides.split()])
    settings = settings or SHAPES[config.model.name.removeprefix("Qwen/")]
    parts = {name: getattr(config, name) for name in ("cluster", "train", "algorithm")}
    parts["engine"] = with_context_length(config.engine, settings["max_position_embeddings"])
    parts["model"] = ModelFiles({"config.json": json.dumps(settings).encode()})
    unused = dict.fromkeys(field.name for field in fields(Plan))
    return _with_roles_needed(Plan(**unused | parts | {"trains": trains}))


def fit_of(gpus, overrides, host_gb=None, **options):
    machines = [
        replace(each, resources=each.resources | MARKS, host_bytes=host_gb and host_gb * 10**9)
        for each in described(gpus)
    ]
    return Fit(plan_for(overrides, **options), machines)
