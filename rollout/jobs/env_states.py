"""Saves, with each step, what the seed cannot restore: the environments' and scheduler's state."""

import base64
import logging
import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle

from actors.rpc.handle import ClusterError
from actors.runtime import Runtime
from environments.atropos.env_state import HOOKS, StateError, load_state, save_state
from environments.atropos.hosted import overrides
from environments.scheduling.config import CurriculumConfig
from environments.scheduling.curriculum import Curriculum
from environments.scheduling.flight import Flight
from environments.scheduling.scheduler import Scheduler
from environments.scheduling.tasks import DrawnTask, TaskFeed
from rollout.errors import RunError

log = logging.getLogger(__name__)

Saved = dict[str, Any]


class EnvStates:
    def __init__(self, feed: TaskFeed) -> None:
        self._feed = feed
        self._stateful = [i for i, s in enumerate(feed.sources) if overrides(s.env, *HOOKS)]
        self._warned: set[str] = set()
        self._saved: Saved = {}
        self._carried: list[Flight] = []

    async def save(self, step: int, scheduler: Scheduler, runtime: Runtime) -> Saved | None:
        """Returns None if there is nothing to save. A failure is logged, and the run goes on."""
        feed, stateful = self._feed, self._stateful
        # A saved state is ahead by the items in flight, so a resumed run could not draw them again.
        draws = feed.position if stateful else scheduler.position
        carried, gains = scheduler.carried, scheduler.stragglers.gains
        waiting = feed.unfinished(scheduler.admitted, bool(stateful), [f.drawn for f in carried])
        if not (stateful or waiting or scheduler.curriculum or carried or gains):
            return None
        try:
            return {
                "draws": draws,
                "waiting": list(map(_stored, waiting)),
                "driver": {i: await save_state(feed.sources[i].env, step) for i in stateful},
                "replicas": await runtime.save_replicas(stateful, step) if stateful else {},
                "carried": [
                    _stored(f.drawn) | {"taken": f.taken, "earlier": f.earlier} for f in carried
                ],
                "gains": {env: list(latest) for env, latest in gains.items()},
                **({"curriculum": scheduler.curriculum.save()} if scheduler.curriculum else {}),
            }
        except (StateError, ClusterError) as error:
            if str(error) not in self._warned:
                self._warned.add(str(error))
                log.warning(f"{error}. A resume would lose the environment's state and backlog.")
            return None

    async def restore(self, step: int, position: int, saved: Saved | None) -> None:
        """Brings the driver's environments to where they were after `step`."""
        feed = self._feed
        await feed.skip_to(saved["draws"] if saved else position)
        if saved is None:
            if step:
                feed.resume_with([])
            if self._stateful and position:
                log.warning(f"Step {step} has no saved state, so load_checkpoint is not called.")
            return
        try:
            for index, files in saved["driver"].items():
                await load_state(feed.sources[int(index)].env, step, files)
            feed.resume_with(self._tasks(saved["waiting"]))
            carried, self._saved = saved.get("carried", []), saved
            self._carried = [
                Flight(drawn, entry["taken"], list(map(tuple, entry["earlier"])))
                for drawn, entry in zip(self._tasks(carried), carried, strict=True)
            ]
        except StateError as error:
            raise RunError(f"the run cannot resume: {error}") from error

    def resume(self, scheduler: Scheduler, curriculum: CurriculumConfig) -> None:
        """Gives a new scheduler what `restore` found for it."""
        if curriculum.enabled:
            scheduler.curriculum = Curriculum(curriculum, self._feed, self._saved.get("curriculum"))
        for env, latest in self._saved.get("gains", {}).items():
            scheduler.stragglers.gains[int(env)].extend(latest)
        while self._carried:
            scheduler.carry_on(self._carried.pop(0))

    def _tasks(self, waiting: Sequence[dict[str, Any]]) -> list[DrawnTask]:
        tasks = []
        for entry in waiting:
            try:
                item = pickle.loads(base64.b64decode(entry["item"]))
            except Exception as error:
                raise StateError(
                    f"the item of {entry['id']} does not unpickle: {error!r}"
                ) from error
            task = self._feed.make_task(entry["env"], item, entry["tools"])
            tasks.append(DrawnTask(task, entry["id"], entry["position"]))
        return tasks


def _stored(drawn: DrawnTask) -> dict[str, Any]:
    """Stores the item and not the task, whose class may change in a later release."""
    try:
        item = base64.b64encode(cloudpickle.dumps(drawn.task.item)).decode()
    except Exception as error:
        raise StateError(f"An item that waits to be trained does not pickle: {error!r}") from error
    where = {"id": drawn.id, "position": drawn.position, "env": drawn.task.env}
    return where | {"item": item, "tools": drawn.task.tools}
