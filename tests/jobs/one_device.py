"""A device that engines and ranks cannot hold at once, and faults at chosen moments.

The device is a file lock: shared among engines, or among ranks. A process that dies lets go of it,
as it would of a GPU's memory. The engines get `Backend` as a plugin, and the ranks `advantages`.
"""

import fcntl
import json
import os
from pathlib import Path

import torch

from actors.engines.transformers_backend import TransformersBackend
from actors.trainer.actor import Trainer
from train.learner import Learner

FOLDER = Path(os.environ["DEVICE_FOLDER"])
FAULTS = json.loads(os.environ["DEVICE_FAULTS"])
"""For an event, which of its occurrences fail, and how."""


def advantages(rewards):
    """Never all zero, so that every step moves the weights."""
    return [index - len(rewards) / 2 for index in range(len(rewards))]


class Side:
    def __init__(self, name, other):
        self._name, self._other, self._held = name, other, None

    def take(self, event):
        self.note(event)
        self._held = self._held or (FOLDER / self._name).open("a")
        fcntl.flock(self._held, fcntl.LOCK_SH)
        with (FOLDER / self._other).open("a") as other, (FOLDER / "probing").open("a") as probing:
            fcntl.flock(probing, fcntl.LOCK_EX)
            try:
                fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.note("refused")
                raise torch.OutOfMemoryError(f"the {self._other} holds the device") from None
            fcntl.flock(other, fcntl.LOCK_UN)

    def leave(self, event):
        self.note(event)
        if self._held:
            self._held = self._held.close()

    def use(self, event):
        if not self._held:
            self.note("refused")
            raise MemoryError(f"{event} without the device")
        self.note(event)

    def note(self, event):
        event = f"{self._name} {event}"
        with (FOLDER / "events").open("a+") as log:
            fcntl.flock(log, fcntl.LOCK_EX)
            log.seek(0)
            count = 1 + sum(json.loads(line)[0] == event for line in log)
            print(json.dumps([event, os.getenv("CUDA_VISIBLE_DEVICES")]), file=log)
        match FAULTS.get(event, {}).get(str(count)):
            case "dies":
                os._exit(1)
            case "raises":
                raise RuntimeError(f"{event} went wrong")


engine, trainer = Side("engine", "trainer"), Side("trainer", "engine")


class Backend(TransformersBackend):
    def __init__(self, config, folder, seed):
        engine.take("starts")
        super().__init__(config.model_copy(update={"gpus": 0}), folder, seed)

    async def sleep(self, keeps_weights):
        engine.leave("sleeps")
        for weight in () if keeps_weights else self._model.parameters():
            weight.data.zero_()

    async def wake_weights(self):
        engine.take("wakes")

    async def load(self, buckets):
        in_memory = all(os.path.realpath(path).startswith("/memfd:") for path in buckets)
        engine.use("loads" if in_memory else "loads from disk")
        await super().load(buckets)


def _before(owner, name, action):
    method = getattr(owner, name)

    def noted(self, *arguments):
        action(name)
        return method(self, *arguments)

    setattr(owner, name, noted)


_before(Trainer, "load_model", trainer.take)
_before(Trainer, "load_checkpoint", trainer.take)
_before(Learner, "to_device", trainer.take)
_before(Trainer, "step", trainer.use)
_before(Trainer, "step_on", lambda _: trainer.use("step"))
_before(Trainer, "begin_weights", trainer.use)
_before(Learner, "to_host", trainer.leave)
