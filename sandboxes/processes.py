"""Picks, from a box's process table, the processes that one command is to blame for."""

import re
from collections import defaultdict
from dataclasses import dataclass

# A clock tick since boot, then a pid, which orders the processes that started within one tick.
Moment = tuple[int, int]
NEVER: Moment = (1 << 63, 0)

_STAT = re.compile(rb"(\d{1,9}) \(.*\) [^Z] (\d{1,9}) (\d{1,9}) (?:\S+ ){16}(\d{1,18}) ")
_CLOCK = re.compile(rb"(\d{1,16})\.(\d\d) .* (\d{1,9})")


@dataclass(frozen=True)
class Process:
    pid: int
    parent: int
    group: int
    born: Moment


def parse_table(stats: bytes) -> list[Process]:
    """The living processes among lines of /proc/PID/stat."""
    matches = (_STAT.match(line) for line in stats.split(b"\n"))
    rows = (map(int, match.groups()) for match in matches if match)
    return [Process(pid, parent, group, (tick, pid)) for pid, parent, group, tick in rows]


def parse_moment(clock: bytes) -> Moment:
    """The moment at which /proc/uptime and then /proc/loadavg read as `clock`."""
    match = _CLOCK.fullmatch(clock)
    return (int(match[1] + match[2]), int(match[3])) if match else (0, 0)


def started_by(leader: int, since: Moment, table: list[Process]) -> set[int]:
    """What the leader of a process group has started since a moment, and all descendants.

    Older processes are spared with their children, so a server outlives a later command.
    """
    members = {process.pid for process in table if process.group == leader}
    children = defaultdict(list)
    queue = []
    for process in table:
        children[process.parent].append(process.pid)
        adopted = process.pid in members and process.parent not in members
        if process.pid != leader and process.born > since and (process.parent == leader or adopted):
            queue.append(process.pid)
    found: set[int] = set()
    while queue:
        pid = queue.pop()
        if pid not in found:
            found.add(pid)
            queue += children[pid]
    return found
