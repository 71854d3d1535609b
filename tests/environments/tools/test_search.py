import pytest

from tests.environments.tools.test_files import AWKWARD_NAMES


@pytest.fixture(autouse=True)
async def tree(sh):
    await sh(
        "mkdir -p src/deep .git; printf 'id 1\\nx\\nid 22\\n' > src/a.py; echo 'id 3' > b.txt;"
        "echo 'id 4' > src/deep/c.js; echo 'id 5' > .git/d; printf 'id 6\\0' > e.bin; mkfifo pipe"
    )


def places(result):
    return [(match["path"], match["line"]) for match in result["matches"]]


async def test_content(call):
    assert await call("search_files", pattern=r"id \d{2}") == {
        "total_count": 1,
        "matches": [{"path": "./src/a.py", "line": 3, "content": "id 22"}],
    }
    assert await call("search_files", pattern="absent") == {"total_count": 0, "matches": []}
    assert places(await call("search_files", pattern="id", path="b.txt")) == [("b.txt", 1)]
    assert places(await call("search_files", pattern="id", path=".git")) == [(".git/d", 1)]


async def test_pages_follow_on(call):
    pages = [await call("search_files", pattern="id", limit=2, offset=n) for n in (0, 2)]
    assert places(pages[0]) == [("./b.txt", 1), ("./src/a.py", 1)]
    assert places(pages[1]) == [("./src/a.py", 3), ("./src/deep/c.js", 1)]
    assert [(page["total_count"], page.get("truncated")) for page in pages] == [
        (4, True),
        (4, None),
    ]


async def test_output_modes(call):
    listed = await call("search_files", pattern="id", output_mode="files_only", file_glob="*.py")
    assert listed == {"total_count": 1, "files": ["./src/a.py"]}
    counted = await call("search_files", pattern="id", output_mode="count", path="src")
    assert counted == {"total_count": 3, "counts": {"src/a.py": 2, "src/deep/c.js": 1}}


async def test_context(call, sh):
    await sh("seq 30 > n")
    result = await call("search_files", pattern="0$", path="n", context=1, offset=1, limit=1)
    assert [(m["content"], "context" in m) for m in result["matches"]] == [
        ("19", True),
        ("20", False),
        ("21", True),
    ]


@pytest.mark.parametrize(
    ("glob", "expected"),
    [
        ("*.py", ["./src/a.py"]),
        ("**/*.{py,js}", ["./src/a.py", "./src/deep/c.js"]),
        ("src/*", ["./src/a.py"]),
        ("src/**/?.js", ["./src/deep/c.js"]),
        ("[!a-c].*", ["./e.bin"]),
        ("txt", ["./b.txt"]),
        ("a+py", []),
    ],
)
async def test_globs(call, glob, expected):
    assert (await call("search_files", pattern=glob, target="files"))["files"] == expected


async def test_a_question_mark_is_one_character(call, sh):
    await sh("touch é.md ee.md")
    assert (await call("search_files", pattern="?.md", target="files"))["files"] == ["./é.md"]


async def test_any_name_and_any_pattern(call):
    for name in AWKWARD_NAMES:
        await call("write_file", path=name, content="--$(x)'")
        alone = await call("search_files", pattern=r"--\$\(x\)'", path=name)
        assert alone["total_count"] == 1
    found = await call("search_files", pattern=r"--\$\(x\)'")
    assert {path for path, _ in places(found)} == {f"./{name}" for name in AWKWARD_NAMES}


async def test_failures_are_not_empty_results(call):
    assert "Bad regex" in (await call("search_files", pattern="("))["error"]
    assert "not found" in (await call("search_files", pattern="x", path="nowhere"))["error"]
    await call("write_file", path="slow", content="a" * 60 + "!")
    assert "failed" in (await call("search_files", pattern="^(a+)+$"))["error"]


async def test_floods_are_bounded(call, sh):
    await sh("seq 300000 > many; head -c 3000000 /dev/zero | tr '\\0' 7 > wide")
    result = await call("search_files", pattern=r"^\d+$", offset=299_999)
    assert result["total_count"] == 300_001
    assert [match["content"] for match in result["matches"]] == ["300000", "7" * 500]
