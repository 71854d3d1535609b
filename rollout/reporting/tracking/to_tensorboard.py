"""Writes a run's config and metrics as a TensorBoard event file in the run folder.

Each start writes the file afresh, so it holds the steps of metrics.jsonl and no others.
"""

import io
import textwrap
import time
import uuid
from collections.abc import Mapping
from typing import Any

import yaml

from environments.data.redaction import redact
from rollout.reporting.tracking.background import Ending, Step
from rollout.storage.run_folder import RunFolder

PREFIX = "events.out.tfevents."


class TensorBoardSink:
    name = "TensorBoard"

    def __init__(self, folder: RunFolder, values: Mapping[str, Any]) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        name = f"{PREFIX}{time.time():.6f}.{uuid.uuid4().hex[:4]}.rollout"
        self._path, self._values = folder.path / "tensorboard" / name, values
        self._size, self._last_step = 0, -1

    def load(self) -> None:
        # Not torch's SummaryWriter: the driver does without torch.
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._events, self._record_writer = event_pb2, RecordWriter

    def open(self) -> int:
        self._path.parent.mkdir(exist_ok=True)
        for earlier in self._path.parent.glob(f"{PREFIX}*.rollout"):
            earlier.write_bytes(b"")  # A TensorBoard that is running can stall on a deleted file.
        version = self._events.Event(wall_time=time.time(), file_version="brain.Event:2")
        self._append(version, self._restart(0), self._config())
        return -1

    def write(self, step: Step) -> None:
        event = self._events.Event(wall_time=step.time, step=step.number)
        for key, value in step.metrics.items():
            event.summary.value.add(tag=key.encode(errors="replace").decode(), simple_value=value)
        again = [self._restart(step.number)] if step.number <= self._last_step else []
        self._append(*again, event)
        self._last_step = step.number

    def close(self, ending: Ending) -> None:
        pass

    def _restart(self, step: int) -> Any:
        """Tells a TensorBoard that is running to forget this step and those after it."""
        start = self._events.SessionLog(status=self._events.SessionLog.START)
        return self._events.Event(wall_time=time.time(), step=step, session_log=start)

    def _config(self) -> Any:
        event = self._events.Event(wall_time=time.time())
        value = event.summary.value.add(tag="config")
        value.metadata.plugin_data.plugin_name = "text"
        value.tensor.dtype = "DT_STRING"
        text = yaml.safe_dump(redact(self._values), sort_keys=False)
        value.tensor.string_val.append(textwrap.indent(text, "    ").encode())  # As Markdown code.
        return event

    def _append(self, *events: Any) -> None:
        writer = self._record_writer(records := io.BytesIO())
        for event in events:
            writer.write(event.SerializeToString())
        with self._path.open("ab") as file:
            file.truncate(self._size)  # Half a record from a full disk would hide all later ones.
            file.write(records.getvalue())
        self._size += records.tell()
