"""Runs a request in a child process, shows its output, and raises what it raised."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import IO

from rollout.api.request import Request
from rollout.errors import RunError
from sandboxes.temporary import temporary_folder

REQUEST, ANSWER = "request.pickle", "answer.pickle"
LAST_OUTPUT_SECONDS = 2


def launch(request: Request) -> str:
    """Returns where the run folder is."""
    with temporary_folder("call") as temp:
        Path(temp, REQUEST).write_bytes(pickle.dumps(request))
        status = _run_child(temp)
        if not Path(temp, ANSWER).exists():
            ending = f"signal {signal.Signals(-status).name}" if status < 0 else f"status {status}"
            raise RunError(f"the run's process ended with {ending}. The same call resumes the run")
        answer = pickle.loads(Path(temp, ANSWER).read_bytes())
    if isinstance(answer, BaseException):
        raise answer
    return answer


def _run_child(folder: str) -> int:
    paths = dict.fromkeys(os.path.abspath(path) for path in sys.path)
    child = subprocess.Popen(
        [sys.executable, "-m", "rollout.api.child", folder],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1"},
        stdin=subprocess.PIPE,  # It closes when the caller dies, which tells the child to stop.
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        start_new_session=True,  # Ctrl-C reaches it once, from here.
    )
    assert child.stdin and child.stdout
    relay = threading.Thread(target=_relay, args=[child.stdout], daemon=True)
    relay.start()
    try:
        return child.wait()
    except BaseException:
        child.send_signal(signal.SIGINT)
        child.wait()
        raise
    finally:
        child.stdin.close()
        relay.join(LAST_OUTPUT_SECONDS)


def _relay(output: IO[str]) -> None:
    """Through `sys.stdout`, which is all that a notebook shows."""
    with output:
        for line in output:
            print(line, end="", flush=True)
