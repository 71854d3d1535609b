"""Chooses the scheduler's part of a run's algorithm."""

from actors.engines.remote_teacher import RemoteTeacher
from actors.runtime import Runtime
from environments.atropos.hosted import overrides
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.distillation import Distillation, Teacher
from environments.scheduling.tasks import TaskFeed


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


def judging_whole_groups(feed: TaskFeed) -> set[int]:
    """The environments that must see all of a group's episodes at once."""
    return {
        index
        for index, source in enumerate(feed.sources)
        if overrides(source.env, "postprocess_histories")
        or getattr(source.env, "compute_group_reward", None)
    }
