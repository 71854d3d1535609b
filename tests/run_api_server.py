"""Atropos's real run-api, on loopback."""

import json
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class RunApiServer:
    """`with RunApiServer() as api:` gives `api.url`. Share one, and `reset()` it between tests."""

    def __init__(self):
        self._port = free_port()
        self.url = f"http://127.0.0.1:{self._port}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        program = Path(sys.executable).with_name("run-api")
        command = [program, "--host", "127.0.0.1", "--port", str(self._port)]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen(command, **quiet)
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                self.get("/info")
                return
            except OSError:
                time.sleep(0.1)
        self.stop()
        raise RuntimeError(f"run-api did not start. Try: {' '.join(map(str, command))}")

    def stop(self):
        self._process.kill()
        self._process.wait()

    def get(self, path):
        with _direct.open(self.url + path, timeout=60) as response:
            return json.load(response)

    def post(self, path, body):
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(self.url + path, json.dumps(body).encode(), headers)
        with _direct.open(request, timeout=60) as response:
            return json.load(response)

    def reset(self):
        # /reset_data fails on a server that holds no run.
        if self.get("/info")["batch_size"] != -1 or self.get("/status")["queue_size"]:
            _direct.open(self.url + "/reset_data", timeout=60).close()
