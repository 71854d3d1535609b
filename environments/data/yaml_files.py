"""Reads the YAML that users write. A file that is too deep or too large is refused unbuilt.

Each fault is one line with its place. It never quotes the file, which may hold a key.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import yaml

from environments.data.text_files import MIB, InputError

MAX_DEPTH = 32
MAX_VALUES = 20_000
"""Keys, values, lists and mappings each count. So does all that an alias stands for."""
MAX_TEXT_MIB = 4
MAX_NUMBER_CHARS = 100

TOO_DEEP = f"lists and mappings are nested more than {MAX_DEPTH} deep"
_NUMBERS = ("tag:yaml.org,2002:int", "tag:yaml.org,2002:float")


def parse_yaml(text: str, where: str, loader: Any = yaml.SafeLoader) -> Any:
    """`where` names the file in messages. `loader` decides which type a plain value has."""
    try:
        _check_size(text)
        return yaml.load(text, type("Loader", (_Strict, loader), {}))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = str(error.problem)
        if error.context_mark and error.problem_mark:  # Where an unclosed quote or list began.
            problem += f" ({error.context} from line {error.context_mark.line + 1})"
        if "'\\t'" in problem:
            problem = "YAML is indented with spaces, not tabs"
        if "\xa0" in text and isinstance(
            error, yaml.scanner.ScannerError | yaml.parser.ParserError
        ):
            first = text.count("\n", 0, text.index("\xa0")) + 1
            problem += f". Line {first} has a no-break space, which YAML does not take for a space"
        raise InputError(f"{where}{line}: {problem}") from None
    except yaml.reader.ReaderError as error:
        line = str(text.count("\n", 0, error.position) + 1)
        raise InputError(f"{where}, line {line}: it holds a control character") from None


def is_too_deep(value: Any) -> bool:
    """For values that did not come through `parse_yaml`."""
    level = [value]
    for _ in range(MAX_DEPTH):
        members = (v.values() if isinstance(v, dict) else v for v in level if _is_nested(v))
        level = [member for each in members for member in each]
    return any(map(_is_nested, level))


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list)


def _refuse(problem: str, mark: Any) -> NoReturn:
    raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


@dataclass
class _Size:
    """Of a value, with its aliases written out."""

    values: int = 1
    characters: int = 0
    depth: int = 0


def _check_size(text: str) -> None:
    """Follows the parser's events, which takes no recursion and copies no alias."""
    anchors: dict[str | None, _Size] = {}
    unclosed: list[_Size] = []
    values = characters = 0
    for event in _events(text):
        if isinstance(event, yaml.AliasEvent):
            size = anchors.get(event.anchor, _Size())  # The loader names one that is unknown.
            if any(size is outer for outer in unclosed):
                _refuse("an alias lies inside the value that it stands for", event.start_mark)
        elif isinstance(event, yaml.ScalarEvent):
            size = anchors[event.anchor] = _Size(characters=len(event.value))
        elif isinstance(event, yaml.CollectionStartEvent):
            size = anchors[event.anchor] = _Size(depth=1)
        else:
            if isinstance(event, yaml.CollectionEndEvent):
                unclosed.pop()
            continue
        values, characters = values + size.values, characters + size.characters
        if len(unclosed) + size.depth > MAX_DEPTH:
            _refuse(TOO_DEEP, event.start_mark)
        if values > MAX_VALUES or characters > MAX_TEXT_MIB * MIB:
            limit = f"{MAX_VALUES:,} values" if values > MAX_VALUES else f"{MAX_TEXT_MIB} MiB"
            _refuse(f"it holds over {limit}, counting what aliases stand for", event.start_mark)
        for distance, outer in enumerate(reversed(unclosed), 1):
            outer.values += size.values
            outer.characters += size.characters
            outer.depth = max(outer.depth, size.depth + distance)
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append(size)


def _events(text: str) -> Iterator[yaml.Event]:
    parser = yaml.SafeLoader(text)
    try:
        while parser.check_event():
            yield parser.get_event()
    except (ValueError, OverflowError):  # PyYAML passes these on from chr() and int().
        _refuse("an escape or a version number is out of range", parser.get_mark())


class _Strict(yaml.constructor.SafeConstructor):
    def construct_object(self, node: Any, deep: bool = False) -> Any:
        if node.tag in _NUMBERS and len(node.value) > MAX_NUMBER_CHARS:
            problem = f"a number has over {MAX_NUMBER_CHARS} characters. If it is text, quote it"
            _refuse(problem, node.start_mark)
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, AttributeError, TypeError):  # Each tag fails its own way.
            kind = node.tag.rpartition(":")[2]
            _refuse(f"the value is not a valid {kind}. If it is text, quote it", node.start_mark)

    def construct_scalar(self, node: Any) -> Any:
        """JSON writers escape an emoji as two surrogates, which PyYAML leaves apart."""
        text = str(super().construct_scalar(node))
        try:
            return text.encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeDecodeError:
            _refuse("an escape is half of a surrogate pair", node.start_mark)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        if not isinstance(node, yaml.MappingNode):
            _refuse("the value is not the mapping that its tag says", node.start_mark)
        return super().construct_mapping(node, deep)

    def compose_mapping_node(self, anchor: Any) -> Any:
        """PyYAML would let a second `env:` replace the first without a word."""
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.tag != "tag:yaml.org,2002:merge":
                if key.value in seen:
                    _refuse(f"{key.value!r:.60} is set twice".replace("'", ""), key.start_mark)
                seen.add(key.value)
        return node
