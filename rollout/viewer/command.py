"""The `rollout view` command."""

import argparse
import errno
import socket
from importlib import import_module
from threading import Thread

from aiohttp import web

from rollout.errors import ConfigError
from rollout.viewer.runs import Runs
from rollout.viewer.server import make_app

HOST = "127.0.0.1"
USUAL_PORTS = range(8900, 8920)


def view(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "rollout view", description="Browse live and finished runs in a local web page."
    )
    parser.add_argument(
        "folders",
        nargs="*",
        metavar="RUN_DIR",
        default=["~/rollout-runs"],
        help="a run folder, or a folder of them (default: ~/rollout-runs). Several are overlaid",
    )
    parser.add_argument(
        "--port", type=int, help=f"on {HOST} (default: the first free one from {USUAL_PORTS[0]})"
    )
    parser.add_argument(
        "--import-advantage",
        action="store_true",
        help="import and run the module:function that a run's algorithm.advantage names",
    )
    options = parser.parse_intermixed_args(arguments)
    runs = Runs(options.folders)
    with _listen(options.port) as listener:
        print(f"Open http://{HOST}:{listener.getsockname()[1]}/ (Ctrl-C stops it)", flush=True)
        # Advantages need numpy and pydantic, which can load while the browser loads the page.
        Thread(target=import_module, args=["train.samples"]).start()
        app = make_app(runs, options.import_advantage)
        web.run_app(app, sock=listener, print=None, access_log=None, shutdown_timeout=1)


def _listen(port: int | None) -> socket.socket:
    if port is not None and not 0 <= port <= 65535:
        raise ConfigError(f"--port {port}: a port is a number from 0 to 65535")
    for candidate in (*USUAL_PORTS, 0) if port is None else (port,):
        try:
            return socket.create_server((HOST, candidate))
        except OSError as error:
            reason = "it is taken" if error.errno == errno.EADDRINUSE else error.strerror
    raise ConfigError(f"cannot listen on port {port}: {reason}. Choose another with --port")
