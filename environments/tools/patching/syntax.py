"""Checks an edited file's syntax, in the sandbox and with its programs. Nothing in it is run."""

import posixpath

from environments.tools.episode import Episode, ToolFailure

_NOT_INSTALLED = 127
_PYTHON = """
import json, sys, traceback
try:
    source = open(sys.argv[1], "rb").read()
    json.loads(source) if sys.argv[1].endswith(".json") else compile(source, sys.argv[1], "exec")
except Exception as error:
    sys.exit("".join(traceback.format_exception_only(type(error), error)))
"""
_CHECKERS = {
    ".py": ("python3", "-I", "-S", "-c", _PYTHON),
    ".json": ("python3", "-I", "-S", "-c", _PYTHON),
    ".sh": ("bash", "-n"),
    ".js": ("node", "--check"),
}


async def check_syntax(episode: Episode, path: str) -> dict[str, str] | None:
    """None if the sandbox has no checker for this kind of file."""
    checker = _CHECKERS.get(posixpath.splitext(path)[1])
    if checker is None:
        return None
    try:
        result = await episode.script('"$@" 2>&1', *checker, path)
    except ToolFailure:
        return None
    if result.exit_code == _NOT_INSTALLED:
        return None
    if result.exit_code == 0:
        return {"status": "ok"}
    return {"status": "error", "output": result.stdout[:2000].decode(errors="replace").strip()}
