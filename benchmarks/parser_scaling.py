"""How parsing time grows with hostile input. Ten times the text should cost at most fifteen."""

import time
from statistics import median
from typing import NamedTuple

from parsers import get_parser

SMALL, LARGE = 5_000, 50_000


class Shape(NamedTuple):
    """`head`, then `unit` repeated, then `mirror` as often, then `tail`."""

    head: str
    unit: str
    mirror: str = ""
    tail: str = ""

    def text(self, size: int) -> str:
        count = size // len(self.unit + self.mirror)
        return self.head + self.unit * count + self.mirror * count + self.tail


def _shapes(opener: str, in_value: str, ending: str, *units: str, quote: str = '"') -> list[Shape]:
    """`in_value` is a call up to the inside of a string argument; `ending` completes it."""
    before_value = in_value.removesuffix(quote)
    fillers = (" ", "a", "\n", "<", "\\", '"', "'", ",'", ':"', "{", "<think>", "</think>", *units)
    return [
        *(Shape(head, filler) for head in ("", opener, in_value) for filler in fillers),
        *(Shape(in_value, filler, tail=opener) for filler in fillers),
        *(Shape("", unit) for unit in (opener, opener + "\n", in_value, before_value)),
        *(Shape("", in_value + tag) for tag in ("<think>", "</think>", "\\", quote + ",")),
        Shape("", in_value + ending),
        Shape("", in_value + ending, tail="</think>"),
        Shape(in_value, "word ", tail=ending),
        Shape(before_value, "9", tail=ending.removeprefix(quote)),
        Shape(before_value, "[", "]", ending.removeprefix(quote)),
        Shape(before_value, '{"a":', tail="1"),
        Shape("", '{"name":', "}"),
    ]


_OBJECT = '{"name": "f", "arguments": {"k": "'
_SECTION, _CALL = "<｜tool▁calls▁begin｜>", "<｜tool▁call▁begin｜>"
_SEP, _END = "<｜tool▁sep｜>", "<｜tool▁call▁end｜>"

# One parser for each scanner; the other names differ only in their markers.
SHAPES = {
    "hermes": _shapes("<tool_call>", "<tool_call>" + _OBJECT, '"}}</tool_call>'),
    "mistral": [
        *_shapes("[TOOL_CALLS]", '[TOOL_CALLS]f[ARGS]{"k": "', '"}', "[", "[TOOL_CALLS]["),
        Shape("[TOOL_CALLS][", "1,", tail="1]"),
        Shape("[TOOL_CALLS][", _OBJECT + '"}},', tail="1]"),
    ],
    "llama3_json": _shapes('{"name"', _OBJECT, '"}}', '{"', '{"a":', '{"name":\n', '{"a":["{",'),
    "deepseek_v3": _shapes(
        _CALL, f'{_SECTION}{_CALL}function{_SEP}f```json{{"k": "', '"}```' + _END, _SEP, _END
    ),
    "deepseek_v3_1": _shapes(_CALL, f'{_SECTION}{_CALL}f{_SEP}{{"k": "', '"}' + _END, _SECTION),
    "kimi_k2": _shapes(
        "<|tool_call_begin|>",
        '<|tool_call_begin|>functions.f:0<|tool_call_argument_begin|>{"k": "',
        '"}<|tool_call_end|>',
    ),
    "qwen3_coder": _shapes(
        "<tool_call>",
        "<tool_call><function=f><parameter=k>",
        "</parameter></function></tool_call>",
        "<parameter=",
        "<tool_call></parameter><parameter=k>",
    ),
    "glm47": _shapes(
        "<tool_call>",
        "<tool_call>f<arg_key>k</arg_key><arg_value>",
        "</arg_value></tool_call>",
        "<arg_value>",
        "<tool_call>f</arg_value><arg_key>k</arg_key><arg_value>",
    ),
    "nemotron_json": _shapes("<TOOLCALL>", "<TOOLCALL>[" + _OBJECT, '"}}]</TOOLCALL>', "["),
    "deepseek_v4": _shapes(
        "<｜DSML｜invoke",
        '<｜DSML｜invoke name="f"><｜DSML｜parameter name="k" string="false">',
        "</｜DSML｜parameter></｜DSML｜invoke>",
        "<｜DSML｜parameter",
        "<｜DSML｜tool_calls></｜DSML｜invoke>",
    ),
    "gemma4": _shapes(
        "<|tool_call>",
        '<|tool_call>call:f{k:<|"|>',
        '<|"|>}<tool_call|>',
        *('<|"|>', ',<|"|>', ':<|"|>a', "<|channel>", "<channel|>", "<|tool_call>call:f{k:["),
        quote='<|"|>',
    ),
    "lfm2": _shapes(
        "<|tool_call_start|>",
        '<|tool_call_start|>[f(k="',
        '")]<|tool_call_end|>',
        *("='''", '="""', "='", "=\\'", '"), f(k="', "<|tool_call_start|>[f(k='''"),
    ),
    "olmo3": _shapes(
        "<function_calls>", '<function_calls>f(k="', '")</function_calls>', '")\nf(k="'
    ),
    "harmony": _shapes(
        "<|start|>",
        '<|start|>assistant to=functions.f<|channel|>commentary<|message|>{"k": "',
        '"}<|call|>',
        *("<|channel|>", "<|end|>", "to=", "<|end|>to=f<|message|>[", '<|end|>to=f<|message|>["'),
    ),
    "muse": _shapes(
        "<|start|>",
        '<|start|>assistant to=f<|message|><atem:function_calls><atem:invoke name="f">'
        '<atem:parameter name="k">',
        "</atem:parameter></atem:invoke></atem:function_calls><|eom|>",
        *("<|eom|>", "to=", "<|eom|>to=f<|message|><atem:function_calls>"),
    ),
    "inkling": _shapes(
        "<|message_model|>",
        '<|message_model|>f<|content_invoke_tool_json|>{"name": "f", "args": {"k": "',
        '"}}<|end_message|>',
        *("<|content_", "<|end_message|>", '<|end_message|><|content_invoke_tool_json|>["'),
    ),
}
TOOLS = [{"name": "f", "parameters": {"properties": {"k": {"type": "array"}}}}]


def _seconds(name: str, text: str, repeats: int) -> float:
    parser, start = get_parser(name), time.process_time()
    for _ in range(repeats):
        parser.read(text, TOOLS)
    return (time.process_time() - start) / repeats


def _growth(name: str, shape: Shape) -> tuple[float, float]:
    """The large text's cost as a multiple of the small one's, and in seconds."""
    small, large = shape.text(SMALL), shape.text(LARGE)
    # Timed in equally long, adjacent spells, so that a busy machine slows both alike.
    rounds = [(_seconds(name, small, LARGE // SMALL), _seconds(name, large, 1)) for _ in range(5)]
    return median(slow / fast for fast, slow in rounds), median(slow for _, slow in rounds)


def main() -> None:
    print(f"Worst case over all shapes, from {SMALL:,} to {LARGE:,} characters")
    print(f"{'parser':<14} {'shapes':>6} {'growth':>7} {'slowest':>9} {'one short call':>15}")
    for name, shapes in SHAPES.items():
        growth, seconds = map(max, zip(*(_growth(name, shape) for shape in shapes), strict=True))
        call = next(shape for shape in shapes if shape.unit == "word ").text(100)
        short = _seconds(name, call, 1000)
        print(
            f"{name:<14} {len(shapes):>6} {growth:>6.1f}x {seconds * 1e3:>6.0f} ms "
            f"{short * 1e6:>12.0f} µs"
        )


if __name__ == "__main__":
    main()
