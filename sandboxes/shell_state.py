"""Turns a shell's account of itself into a script that makes a new shell the same."""

import os
import re
from collections.abc import Sequence

from sandboxes.state import Unsavable

# Each is one builtin, so that what a DEBUG trap prints stays out of the answers.
QUESTIONS = (
    r"""printf '%q\n' "${DIRSTACK[@]}" """,
    "declare -p",
    "declare -f",
    "alias -p",
    "umask -p",
    "shopt -p",
    "set +o",
    "trap -p",
)

_DECLARATION = re.compile(
    rb"""declare -\S+ (\w+)(?:=(?:"(?:[^"\\]|\\.)*+"|\$'(?:[^'\\]|\\.)*+'|[^\n"])*+)?\n""", re.S
)
_BASH_OWN = re.compile(
    rb"_|BASH(?!_ENV$|_COMPAT$)(_\w+|OPTS|PID)?|COMP_WORDBREAKS|DIRSTACK|EPOCH(REALTIME|SECONDS)"
    rb"|E?UID|FUNCNAME|GROUPS|HISTCMD|LINENO|PIPESTATUS|PPID|S?RANDOM|SECONDS|SHELLOPTS"
)
# Setting one of these, even to what it is, defines BASH_COMPAT.
_COMPATIBILITY = re.compile(rb"shopt -u compat\d+\n")


def declarations(listing: bytes) -> dict[bytes, bytes]:
    """The lines of `declare -p` or `export -p` by name, without the variables that bash keeps."""
    found = _DECLARATION.finditer(listing)
    return {match[1]: match[0] for match in found if not _BASH_OWN.fullmatch(match[1])}


def script(answers: Sequence[bytes], inherited: dict[bytes, bytes]) -> str:
    """Variables that are still as `inherited` are left out: they may be the host's secrets."""
    stack, variables, functions, aliases, umask, shopts, options, traps = answers
    if not stack.strip():
        raise Unsavable("the shell does not know its directory")
    here, *pushed = stack.splitlines()
    now = declarations(variables)
    changed = {name: line for name, line in now.items() if inherited.get(name) != line}
    settings = (_COMPATIBILITY.sub(b"", shopts) + umask + options).splitlines(keepends=True)
    parts = [
        b"cd -- %s || exit\n" % here,
        *(b"pushd -n -- %s\n" % folder for folder in reversed(pushed)),
        b"unset -v %s\n" % b" ".join({*changed, *(inherited.keys() - now.keys())} - {b"PWD"}),
        *changed.values(),
        aliases,
        b"shopt -s extglob\n",  # A function may have been defined while it was on.
        functions,
        *(b"\\builtin " + line for line in settings),
        traps,
    ]
    return os.fsdecode(b"".join(parts).replace(b"\0", b""))
