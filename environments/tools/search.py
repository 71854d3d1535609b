"""The search_files tool. Patterns run in the sandbox, under its limits, and never in this process.

Results are sorted by path and line, so pages follow on from each other.
"""

import os
import re
from itertools import islice
from typing import Annotated, Literal

from environments.tools.episode import Episode, ToolFailure
from environments.tools.registry import Result, built_in

MAX_LIMIT = 500
MAX_CONTEXT = 10
MAX_PATTERN_CHARS = 10_000
MAX_LINE_CHARS = 500
MAX_OUTPUT_BYTES = 2**20

_REFUSED = 3
_NO_MATCH = 123  # What xargs makes of grep's 1.

# Names are matched as bytes, so that none is missed. One character may take several.
_WILDCARDS = {"**/": "(.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/][\udc80-\udcbf]*"}
_NUMBERED_LINE = re.compile(rb"^(\d{1,18})([:-])(.*)\n", re.MULTILINE)

# Arguments: the root, a regex for the paths to keep, the pattern. Names end with NUL throughout.
_PRELUDE = f"""
root=$1 wanted=$2 pattern=$3
export LC_ALL=C.UTF-8
refuse() {{ printf '%s' "$1"; exit {_REFUSED}; }}
[ -e "$root" ] || refuse "Path not found: $root"
LC_ALL=C grep -E -e "$wanted" </dev/null 2>/dev/null; [ $? -lt 2 ] || refuse "Bad glob."
syntax=-P; grep -P '' </dev/null 2>/dev/null; [ $? -lt 2 ] || syntax=-E
problem=$(grep $syntax -e "$pattern" </dev/null 2>&1); [ $? -lt 2 ] || refuse "Bad regex. $problem"

files() {{
  if [ -d "$root" ]; then
    find -H "$root" -mindepth 1 -type d \\( -name '.*' -o -path /proc -o -path /sys \\) -prune \\
      -o -type f -print0 2>/dev/null
  elif [ -f "$root" ]; then
    printf '%s\\0' "$root"
  fi | LC_ALL=C grep -azE -e "$wanted" | LC_ALL=C sort -z
}}
"""

_COUNT = """
files | xargs -0r grep $syntax -sIlZ -e "$pattern" -- |
  xargs -0r grep $syntax -sacHZ -e "$pattern" --
"""

# Further arguments: the lines of context, then for each file its path, how many matches to find,
# and how many of the last lines to keep.
_SHOW = f"""
context=$4; shift 4
while [ $# -gt 0 ]; do
  grep $syntax -an -C "$context" --no-group-separator -m "$2" -e "$pattern" < "$1" |
    cut -b 1-{4 * MAX_LINE_CHARS + 30} | tail -n "$3" | tr -d '\\0'
  printf '\\0'
  shift 3
done
"""


@built_in()
async def search_files(
    episode: Episode,
    pattern: Annotated[str, "A regex, or with target=files a glob such as *.py."],
    target: Annotated[
        Literal["content", "files"], "Search inside files, or for their names."
    ] = "content",
    path: Annotated[str, "The directory or file to search."] = ".",
    file_glob: Annotated[str | None, "Search only inside files that match this glob."] = None,
    limit: int = 50,
    offset: Annotated[int, "Results to skip."] = 0,
    output_mode: Literal["content", "files_only", "count"] = "content",
    context: Annotated[int, "Lines to show around each match."] = 0,
) -> Result:
    """Search the content or names of files. Hidden directories and binary content are skipped."""
    if any("\0" in text or len(text) > MAX_PATTERN_CHARS for text in (pattern, file_glob or "")):
        raise ToolFailure("A pattern has at most 10,000 characters, and no NUL.")
    root = await episode.expand(path or ".")
    offset = max(offset, 0)
    end = offset + min(max(limit, 1), MAX_LIMIT)

    if target == "files":
        glob = pattern if re.search(r"[*?[{]", pattern) else f"*{pattern}*"
        output, cut = await _run(episode, "files", root, _glob_regex(glob), "")
        names = [os.fsdecode(name) for name in output.split(b"\0")[:-1]]
        return _page(len(names), {"files": names[offset:end]}, len(names) > end, cut)

    arguments = (root, _glob_regex(file_glob or "*"), pattern)
    output, cut = await _run(episode, _COUNT, *arguments)
    counts = _parse_counts(output)
    total, page = sum(counts.values()), dict(list(counts.items())[offset:end])
    if output_mode == "files_only":
        return _page(len(counts), {"files": list(page)}, len(counts) > end, cut)
    if output_mode == "count":
        return _page(total, {"counts": page}, len(counts) > end, cut)
    context = min(max(context, 0), MAX_CONTEXT)
    matches, too_long = await _matches(episode, arguments, counts, range(offset, end), context)
    return _page(total, {"matches": matches}, total > end, cut or too_long)


def _page(total: int, found: Result, more: bool, cut: bool) -> Result:
    result = {"total_count": total, **found}
    if more or cut:
        result["truncated"] = True
    if cut:
        result["hint"] = "There is more than this shows or counts. Narrow the search."
    return result


async def _run(episode: Episode, script: str, *arguments: object) -> tuple[bytes, bool]:
    result = await episode.script(_PRELUDE + script, *arguments, output_limit=MAX_OUTPUT_BYTES)
    if result.exit_code == _REFUSED:
        raise ToolFailure(result.stdout.decode(errors="replace"))
    # A grep that gave up, at its backtracking limit for one, must not pass for "no matches".
    problem = re.search(r"\b(grep|xargs|sort): (?!warning).*", result.stderr)
    if not result.truncated and (problem or result.exit_code not in (0, _NO_MATCH)):
        raise ToolFailure(f"The search failed. {problem[0] if problem else result.stderr}")
    return result.stdout, result.truncated


def _parse_counts(output: bytes) -> dict[str, int]:
    """Reads "path NUL count newline" records. A path may hold newlines."""
    counts = {}
    name, *fields = output.split(b"\0")
    for field in fields:
        count, newline, next_name = field.partition(b"\n")
        if newline:
            counts[os.fsdecode(name)] = int(count)
        name = next_name
    return counts


async def _matches(
    episode: Episode, arguments: tuple[str, ...], counts: dict[str, int], page: range, context: int
) -> tuple[list[Result], bool]:
    shown: dict[str, int] = {}
    requests: list[object] = []
    passed = 0
    for name, count in counts.items():
        first, last = max(page.start - passed, 0), min(page.stop - passed, count)
        if first < last:
            shown[name] = last - first
            requests += name, last, shown[name] * (2 * context + 1)
        passed += count
    if not shown:
        return [], False

    output, cut = await _run(episode, _SHOW, *arguments, context, *requests)
    matches = []
    for name, block in zip(shown, output.split(b"\0"), strict=False):
        found = islice(_NUMBERED_LINE.finditer(block), shown[name] * (2 * context + 1))
        lines = [(int(line[1]), line[2], line[3]) for line in found]
        hits = [number for number, mark, _ in lines if mark == b":"][-shown[name] :]
        for number, mark, text in lines:
            if hits and number >= hits[0] - context:
                content = text.decode(errors="replace")[:MAX_LINE_CHARS]
                match = {"path": name, "line": number, "content": content}
                is_hit = mark == b":" and number >= hits[0]
                matches.append(match if is_hit else {**match, "context": True})
    return matches, cut


def _glob_regex(glob: str) -> str:
    """An extended regex for the paths that end with a match of the glob."""
    glob = glob.removeprefix("./")
    pieces = []
    depth = 0
    for token in re.findall(r"\*\*/?|\[!?[^][]{1,100}\]|.", glob, re.DOTALL):
        if token == "{" or (depth and token in ",}"):
            depth += {"{": 1, ",": 0, "}": -1}[token]
            pieces.append({"{": "(", ",": "|", "}": ")"}[token])
        elif token in _WILDCARDS:
            pieces.append(_WILDCARDS[token])
        elif len(token) > 1:
            pieces.append(token.replace("[!", "[^", 1))
        else:
            pieces.append("\\" + token if token in r".^$+()[|\\" else token)
    return f"(^|/){''.join(pieces)}$"
