"""Serialises an episode between two turns: a line of JSON, and then its sandbox's state."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

from environments.agent_loop import AgentResult, ToolError
from environments.models.routing import routing_mark, without_routing
from environments.outcome import Scored, Timing, TokenSequence
from environments.task import Task

FORMAT = 1


@dataclass(frozen=True)
class Snapshot:
    result: AgentResult
    """The result so far, without `managed_state`."""
    threads: list[dict[str, Any]]
    """The token sequences, from `AppendOnlyServer.save`."""
    timing: Timing
    sandbox: bytes = field(repr=False)

    @property
    def newest_version(self) -> int:
        nodes = (thread["node"] for thread in self.threads)
        return max((v for node in nodes for _, v in node["metadata"]["policy_versions"]), default=0)


def encode(saved: Snapshot | Scored, task: Task) -> bytes:
    """Serialises a snapshot, or a finished episode's outcome, kept until its group is used."""
    head: dict[str, Any] = {"format": FORMAT, "task": _fingerprint(task)}
    head["timing"] = saved.timing and vars(saved.timing)
    if isinstance(saved, Scored):
        sequences = [without_routing(vars(s)) | routing_mark(s.routing) for s in saved.sequences]
        head["scored"] = vars(saved) | {"sequences": sequences, "timing": None}
        return json.dumps(head, default=str).encode() + b"\n"
    if json.loads(json.dumps(state := saved.result.state)) != state:
        raise TypeError(
            "JSON would change result.state, as it does tuples and keys that are numbers"
        )
    errors = list(map(asdict, saved.result.tool_errors))
    head |= {"result": vars(saved.result) | {"tool_errors": errors}, "threads": saved.threads}
    return json.dumps(head).encode() + b"\n" + saved.sandbox


def decode(data: bytes, task: Task) -> Snapshot | Scored | None:
    """Returns None if the data is damaged, from a newer release, or for another task."""
    line, _, sandbox = data.partition(b"\n")
    try:
        head = json.loads(line)
        if head["format"] > FORMAT or head["task"] != _fingerprint(task):
            return None
        timing = Timing(**head["timing"])
        if scored := head.get("scored"):
            sequences = [TokenSequence(**sequence) for sequence in scored["sequences"]]
            return Scored(**scored | {"sequences": sequences, "timing": timing})
        errors = [ToolError(**error) for error in head["result"]["tool_errors"]]
        # Snapshots of the first release have the policy's time only in their spans.
        used = {"seconds_used": sum(span[2] for span in timing.spans if span[0] == "tools")}
        result = AgentResult(**used | head["result"] | {"tool_errors": errors})
        return Snapshot(result, head["threads"], timing, sandbox)
    except (ValueError, KeyError, TypeError):
        return None


def _fingerprint(task: Task) -> str:
    text = json.dumps([task.messages, task.tools, task.temperature], default=str, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
