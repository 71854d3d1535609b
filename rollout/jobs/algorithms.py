"""Chooses the scheduler's part of a run's algorithm."""

from actors.engines.remote_teacher import RemoteTeacher
from actors.runtime import Runtime
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.distillation import Distillation, Teacher


def algorithm_of(runtime: Runtime) -> Algorithm:
    plan = runtime.plan
    if not (config := plan.algorithm.teacher):
        return Algorithm()
    teacher: Teacher | None = None
    if config.base_url:
        teacher = RemoteTeacher(config, plan.cluster.call_timeout, plan.engine.retries).score
    elif plan.teacher:
        teacher = runtime.teachers.score
    return Distillation(teacher, plan.algorithm.uses_reward)
