"""Serves an OpenEnv environment on a Unix socket, until its standard input closes.

    python -P openenv_server.py PACKAGE_FOLDER_OR_FILE SOCKET

It imports nothing of this project, and writes one line once it takes connections.
"""

import importlib
import os
import socket
import sys
import threading
from pathlib import Path
from typing import Any


def load_app(target: str) -> Any:
    """OpenEnv's layout has the application in `server/app.py`."""
    if (path := Path(target)).suffix == ".py":
        sys.path.insert(0, str(path.parent))
        return importlib.import_module(path.stem).app
    if path.is_absolute():
        # Environments import their own files both from their package and from their folder.
        sys.path[:0] = [str(path.parent), str(path)]
        target = path.name
    return importlib.import_module(f"{target}.server.app").app


def main(target: str, path: str) -> None:
    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    ready = os.dup(1)
    os.dup2(2, 1)  # What the environment prints must not pass for the line.
    app = load_app(target)
    import uvicorn

    listener = socket.create_server(path, family=socket.AF_UNIX)
    os.write(ready, b"ready\n")
    # A slow step may hold up the server's loop, and must not be taken for a lost connection.
    config = uvicorn.Config(app, log_level="warning", ws_ping_interval=None)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    main(*sys.argv[1:])
