import asyncio
import random
import re
import threading

import pytest

from environments.tools.episode import ToolFailure
from environments.tools.patching import changes, v4a
from environments.tools.patching.diff import unified_diff
from environments.tools.patching.replace import replace


@pytest.mark.parametrize(
    ("text", "old", "new", "expected"),
    [
        ("a b c", "b", "", "a  c"),
        ("a  \nb\nc\n", "a\nb\n", "x\n", "x\nc\n"),
        ("a  \nb\nc\n", "a\nb\n", "", "c\n"),
        ("\tif a:\n\t\tb\n", "if a:\n  b", "if c:\n  d\n  e", "\tif c:\n\t\td\n\t\te\n"),
        ("    a\n    b\n", "a\nb", "if x:\n  a", "    if x:\n      a\n"),
        ("f(x  =\t1, y)", "x = 1", "x = 2", "f(x = 2, y)"),
        ("é say “hi” — now", '"hi" - now', "bye", "é say bye"),
        ("a\nb\n", "a\\nb", "c\\nd", "c\nd\n"),
        ("x = 1\nx  = 1\n", "x = 1", "y", "y\nx  = 1\n"),
    ],
)
def test_replace(text, old, new, expected):
    assert replace(text, old, new, everywhere=False) == expected


@pytest.mark.parametrize(
    ("text", "old", "everywhere"),
    [("a, a", "a", "X, X"), ("a \nb\na \nb", "a\nb", "X\nX"), ("(a  b) (a\tb)", "a b", "(X) (X)")],
)
def test_several_matches_need_replace_all(text, old, everywhere):
    with pytest.raises(ToolFailure, match="several places"):
        replace(text, old, "X", everywhere=False)
    assert replace(text, old, "X", everywhere=True) == everywhere


@pytest.mark.parametrize("old", ["return 2", "ret ", "", "   ", "def f():\n    return 2"])
def test_other_words_never_match(old):
    with pytest.raises(ToolFailure):
        replace("def f():\n  return 1\n", old, "X", everywhere=False)


@pytest.mark.parametrize("old", ["a  b", "a b\t", "(a b"])
def test_a_replacement_cannot_explode(old):
    with pytest.raises(ToolFailure, match="2 MiB"):
        replace("a  b\n(a  b\n" * 500, old, "x" * 100_000, everywhere=True)


def test_padding_cannot_multiply_the_work():
    with pytest.raises(ToolFailure, match="2 MiB"):
        replace("a\n" * 1000, " " * 100_000 + "a", "b", everywhere=True)


def patched(text, body):
    return v4a.apply(text, v4a.parse(f"*** Update File: f\n{body}")[0].hunks)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("@@ def g():\n-  x\n+  y", "def f():\n  x\ndef g():\n  y\n"),
        ("@@ def f @@\n-  x\n+  y", "def f():\n  y\ndef g():\n  x\n"),
        ("-  x\n+  y\n*** End of File", "def f():\n  x\ndef g():\n  y\n"),
        ("@@ -1,2 +1,2 @@\n def f():\n-    x\n+    y\n\n", "def f():\n  y\ndef g():\n  x\n"),
        ("@@\n-def g():\n+G\n@@\n-def f():\n+F", "F\n  x\nG\n  x\n"),
        ("@@ def f():\n+  w", "def f():\n  w\n  x\ndef g():\n  x\n"),
        ("@@\n+z", "def f():\n  x\ndef g():\n  x\nz\n"),
    ],
)
def test_hunks(body, expected):
    assert patched("def f():\n  x\ndef g():\n  x\n", body) == expected


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("-x\n+y", "several places"),
        ("-q\n+y", "does not match"),
        ("@@ nowhere\n+y", "does not match"),
        ("-a\n+b\n@@\n-a\n+c", "overlap"),
        (" a", r"no \+ or -"),
        ("*** Rename: x", "not V4A"),
        ("@@\n+x\n" * 201, "at most"),
    ],
    ids=range(7),
)
def test_bad_hunks(body, cause):
    with pytest.raises(ToolFailure, match=cause):
        patched("a\nx\nx\n", body)


def test_diffs_rebuild_the_new_text():
    rng = random.Random(0)
    for _ in range(500):
        old = [f"{rng.randrange(9)}\n" for _ in range(rng.randrange(40))]
        new = list(old)
        for _ in range(3):
            at = rng.randrange(len(new) + 1)
            new[at : at + rng.randrange(4)] = [f"{rng.randrange(12)}\n"] * rng.randrange(3)
        _, *parts = re.split(r"@@ -(\d+),(\d+) .*\n", unified_diff("f", "".join(old), "".join(new)))
        for start, size, body in reversed(list(zip(*[iter(parts)] * 3, strict=True))):
            lines, first = body.splitlines(keepends=True), int(start) - (size != "0")
            span = slice(first, first + int(size))
            assert old[span] == [line[1:] for line in lines if line[0] != "+"]
            old[span] = [line[1:] for line in lines if line[0] != "-"]
        assert old == new


async def test_replace_keeps_mode_endings_and_foreign_bytes(call, sh, workspace):
    await sh(r"printf 'a\r\nb\r\n\xff\r\n' > f; chmod +x f")
    result = await call("patch", path="f", old_string="a\nb", new_string="a\nc\nd")
    assert result == {
        "success": True,
        "diff": "--- a/f\n+++ b/f\n@@ -1,3 +1,4 @@\n a\n-b\n+c\n+d\n ?\n",
        "files_modified": ["f"],
    }
    assert await workspace.read_bytes("f", 0, 99) == b"a\r\nc\r\nd\r\n\xff\r\n"
    await sh("test -x f")


async def test_a_miss_shows_the_closest_text(call, sh):
    await sh("printf 'top\\ndef f():\\n  return 1\\n' > f")
    result = await call("patch", path="f", old_string="def f():\n  return 2", new_string="x")
    assert result["success"] is False and "line 2:\ndef f():\n  return 1" in result["error"]


async def test_syntax_is_checked_but_nothing_runs(call, sh):
    await sh("echo 'touch ran' > s.sh")
    good = await call("patch", path="s.sh", old_string="ran", new_string="ran;")
    bad = await call("patch", path="s.sh", old_string=";", new_string="; fi")
    assert good["lint"] == {"status": "ok"}
    assert bad["success"] and bad["lint"]["status"] == "error"
    assert await sh("ls") == "s.sh"


WHOLE_PATCH = """*** Begin Patch
*** Add File: new/n
+one
*** Update File: new/n
+two
*** Move File: m -> moved/$(m)
*** Update File: u
*** Move to: v
-u
+v
*** Delete File: {}
*** End Patch"""


async def test_every_kind_of_section(call, sh):
    await sh("echo m > m; chmod +x m; echo u > u; truncate -s 5M d")
    result = await call("patch", mode="patch", patch=WHOLE_PATCH.format("d"))
    assert result["files_created"] == ["new/n", "moved/$(m)", "v"]
    assert result["files_deleted"] == ["m", "u", "d"]
    assert await sh("test -x moved/* && cat new/n moved/* v; ls") == "one\ntwo\nm\nv\nmoved\nnew\nv"


async def test_one_bad_section_changes_nothing(call, sh):
    await sh("echo m > m; echo u > u")
    for text in (WHOLE_PATCH.format("absent"), "*** Add File: u\n+x", "*** Move File: m -> u"):
        result = await call("patch", mode="patch", patch=text)
        assert result["success"] is False and "No file was changed" in result["error"]
    assert await sh("ls; cat u") == "m\nu\nu"


async def test_large_files_are_refused(call, sh):
    await sh("truncate -s 3M big")
    assert "2 MiB" in (await call("patch", path="big", old_string="a", new_string="b"))["error"]


async def test_matching_runs_off_the_loop(call, sh, monkeypatch):
    loop, served = asyncio.get_running_loop(), threading.Event()

    def diff_once_the_loop_has_run(*arguments):
        loop.call_soon_threadsafe(served.set)
        assert served.wait(20)
        return unified_diff(*arguments)

    monkeypatch.setattr(changes, "unified_diff", diff_once_the_loop_has_run)
    await sh("yes a | head -n 150000 > f; echo b >> f")
    result = await call("patch", path="f", old_string="a \n" * 70_000 + "b", new_string="c")
    assert result["success"] and len(result["diff"]) < 20_100
    assert await sh("wc -l < f") == "80001"
