"""What the unruly policy does. Importing its environment would register a tool for all tests."""

import json
import random

BLOB = random.Random(0).randbytes(3 * 2**20)


def commands(*texts, **options):
    return [("terminal", {"command": text, **options}) for text in texts]


CALLS = {
    "hangs": commands(*["sleep 9999"] * 4),
    "stops its shell": commands("kill -STOP $$"),
    "ends its shell": commands("exit", "exec true"),
    "ends the helpers": commands("kill -9 -1; kill -9 1 $$"),
    "fills the memory": commands("printf -v text %300000000s", "tail /dev/zero"),
    "fills the process table": commands("for n in {1..99}; do sleep 999 & done", timeout=1),
    "fills the disk": commands("cat /dev/zero >/tmp/full", "yes | head -c 300000"),
    "removes its files": commands("rm -rf /workspace /tmp /home; touch /workspace"),
    "leaves a FIFO": commands("mkfifo answer"),
    "leaves a huge file": commands("truncate -s 1T answer"),
    "hangs the test": commands("echo sleep 9999 >test.sh"),
    "spoils its snapshot": commands("mkdir closed; chmod 0 closed; exec 3<data; trap : DEBUG"),
    "makes many calls": commands(*["true"] * 500),
    "nests its arguments": commands("true", unknown=json.loads("[" * 700 + "]" * 700)),
    "makes a tool exit": [("parse", {"words": "--unknown"})],
}
"""The calls of each task's first turn. They run in a sandbox with its own pid namespace."""
