"""Reads V4A patches, and applies a section's hunks to a text. No hunk lands on a guess."""

from dataclasses import dataclass, field

from environments.tools.episode import ToolFailure
from environments.tools.patching.matching import READINGS, Lines, check_size, reindented

MAX_SECTIONS = 50
MAX_SEARCHES = 200


@dataclass
class Hunk:
    anchors: list[str] = field(default_factory=list)
    """The texts after @@: lines that come before the hunk, such as its class and function."""
    lines: list[tuple[str, str]] = field(default_factory=list)
    """A mark (space, - or +) and a line."""
    at_end: bool = False

    def marked(self, marks: str) -> list[str]:
        return [line for mark, line in self.lines if mark in marks]


@dataclass
class Section:
    verb: str
    path: str
    destination: str | None = None
    hunks: list[Hunk] = field(default_factory=list)


def parse(patch: str) -> list[Section]:
    lines = patch.replace("\r\n", "\n").split("\n")
    markers = [line.rstrip() for line in lines]
    start = markers.index("*** Begin Patch") + 1 if "*** Begin Patch" in markers else 0
    end = markers.index("*** End Patch") if "*** End Patch" in markers else len(lines)

    sections: list[Section] = []
    for line in lines[start:end]:
        if line.startswith("*** "):
            _read_marker(line[4:].strip(), sections)
        elif sections:
            _read_line(line, sections[-1])
    for section in sections:
        _finish(section)
    if not sections:
        raise ToolFailure("The patch has no '*** Update File:', Add, Delete or Move section.")
    searches = sum(max(len(h.anchors), 1) for section in sections for h in section.hunks)
    if len(sections) > MAX_SECTIONS or searches > MAX_SEARCHES:
        raise ToolFailure(f"A patch holds at most {MAX_SECTIONS} files and {MAX_SEARCHES} hunks.")
    return sections


def _read_marker(marker: str, sections: list[Section]) -> None:
    title, _, path = (part.strip() for part in marker.partition(":"))
    if title in ("Add File", "Update File", "Delete File") and path:
        sections.append(Section(title.split()[0].lower(), path))
    elif title == "Move File" and " -> " in path:
        source, destination = path.split(" -> ", 1)
        sections.append(Section("update", source.strip(), destination.strip()))
    elif title == "Move to" and path and sections and sections[-1].verb == "update":
        sections[-1].destination = path
    elif title == "End of File" and sections and sections[-1].hunks:
        sections[-1].hunks[-1].at_end = True
    else:
        raise ToolFailure(f"The patch has a line that is not V4A: *** {marker[:100]}")


def _read_line(line: str, section: Section) -> None:
    is_header = line.startswith("@@")
    if not section.hunks and not line:
        return
    if not section.hunks or (is_header and section.hunks[-1].lines):
        section.hunks.append(Hunk())
    hunk = section.hunks[-1]
    if is_header:
        anchor = line[2:].strip()
        if anchor.startswith("-") and "@@" in anchor:  # A unified diff's line numbers.
            anchor = anchor.partition("@@")[2]
        if anchor := anchor.removesuffix("@@").strip():
            hunk.anchors.append(anchor)
    elif line[:1] in (" ", "-", "+"):
        hunk.lines.append((line[0], line[1:]))
    elif not line.startswith("\\ No newline"):
        hunk.lines.append((" ", line))  # Models often drop the space before context.


def _finish(section: Section) -> None:
    for hunk in section.hunks:
        while hunk.lines and hunk.lines[-1] == (" ", ""):  # Blank lines that only space the patch.
            hunk.lines.pop()
    section.hunks = [hunk for hunk in section.hunks if hunk.lines]
    changes = any(hunk.marked("+-") for hunk in section.hunks)
    if section.verb == "update" and not changes and not section.destination:
        raise ToolFailure(f"The section for {section.path} has no + or - line.")


def added_text(section: Section) -> str:
    return "".join(f"{line}\n" for hunk in section.hunks for line in hunk.marked(" +"))


def apply(text: str, hunks: list[Hunk]) -> str:
    file = Lines(text.removesuffix("\n").split("\n") if text else [])
    placed, cursor = [], 0
    for number, hunk in enumerate(hunks, 1):
        try:
            start = _locate(file, hunk, cursor)
        except ToolFailure as failure:
            raise ToolFailure(f"Hunk {number} {failure}") from None
        cursor = start + len(hunk.marked(" -"))
        placed.append((start, cursor, hunk))

    result: list[str] = []
    done = size = 0
    for start, end, hunk in sorted(placed, key=lambda place: place[:2]):
        if start < done:
            raise ToolFailure(f"Two hunks overlap at line {start + 1}.")
        result += file.lines[done:start]
        new = reindented(hunk.marked("+"), hunk.marked(" -"), file.lines[start:end])
        check_size(size := size + sum(map(len, new)))
        added, present = iter(new), iter(file.lines[start:end])
        for mark, _ in hunk.lines:
            line = next(added if mark == "+" else present)
            if mark != "-":
                result.append(line)
        done = end
    result += file.lines[done:]
    final_newline = bool(result) and (not text or text.endswith("\n"))
    return "\n".join(result) + "\n" * final_newline


def _locate(file: Lines, hunk: Hunk, cursor: int) -> int:
    """Looks after the previous hunk first, and then, for hunks out of order, from the top."""
    quoted = hunk.marked(" -")
    for origin in dict.fromkeys((cursor, 0)):
        anchor = _find_anchors(file, hunk.anchors, origin)
        if hunk.anchors and anchor is None:
            continue
        if not quoted:
            return len(file.lines) if anchor is None or hunk.at_end else anchor + 1
        if (found := _find_quoted(file, hunk, quoted, origin, anchor)) is not None:
            return found
    # An anchor may be a description rather than a line. The quoted lines can still be unique.
    if quoted and hunk.anchors and (found := _find_quoted(file, hunk, quoted, 0, None)) is not None:
        return found
    expected = "\n".join(line[:200] for line in (quoted or hunk.anchors)[:8])
    raise ToolFailure(f"does not match the file. It expects:\n{expected}")


def _find_anchors(file: Lines, anchors: list[str], start: int) -> int | None:
    found = None
    for anchor in anchors:
        found = file.find([anchor], start, READINGS[-1])
        if found is None and (found := file.containing(anchor, start)) is None:
            return None
        start = found + 1
    return found


def _find_quoted(
    file: Lines, hunk: Hunk, quoted: list[str], origin: int, anchor: int | None
) -> int | None:
    start = origin if anchor is None else anchor
    if hunk.at_end:
        start = max(len(file.lines) - len(quoted), 0)
    for reading in READINGS:
        if (found := file.find(quoted, start, reading)) is not None:
            if anchor is None and file.find(quoted, found + 1, reading) is not None:
                raise ToolFailure("matches in several places. Add context or an @@ line.")
            return found
    return None
