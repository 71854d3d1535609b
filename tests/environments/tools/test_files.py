import pytest

from environments.tools import files

AWKWARD_NAMES = ["a b", "-rf", "$(touch x)", 'it\'s "q"', "new\nline", "*", "é\udcff", "(", "-"]


@pytest.fixture(params=["read whole", "read in a window"])
def either_way(request, monkeypatch):
    if request.param == "read in a window":
        monkeypatch.setattr(files, "_SMALL_FILE_BYTES", 1)


async def test_write_then_read(call, either_way):
    written = await call("write_file", path="d/é.txt", content="één\n\ntwo")
    assert written == {"bytes_written": 10, "dirs_created": True}
    assert await call("read_file", path="d/é.txt", offset=None) == {
        "content": "     1|één\n     2|\n     3|two",
        "total_lines": 3,
        "file_size": 10,
        "truncated": False,
        "is_binary": False,
        "is_image": False,
    }
    assert not (await call("write_file", path="d/é.txt", content=""))["dirs_created"]
    empty = await call("read_file", path="d/é.txt")
    assert (empty["content"], empty["total_lines"]) == ("", 0)


async def test_paging(call, sh, either_way):
    await sh("seq 3000 > f")
    page = await call("read_file", path="f", offset="10", limit="2")
    assert page["content"] == "    10|10\n    11|11"
    assert page["truncated"] and page["total_lines"] == 3000 and "offset=12" in page["hint"]
    assert (await call("read_file", path="f", limit=9999))["content"].endswith("  2000|2000")
    beyond = await call("read_file", path="f", offset=10**30)
    assert (beyond["content"], beyond["truncated"]) == ("", False)


@pytest.mark.parametrize("letter", ["x", "😀"])
async def test_long_lines_and_the_total_are_cut(call, letter):
    await call("write_file", path="f", content=(letter * 9000 + "\n") * 200)
    result = await call("read_file", path="f")
    lines = result["content"].split("\n")
    assert lines == [f"{n:6}|{letter * 2000}... [truncated]" for n in range(1, 50)]
    assert "offset=50" in result["hint"]


async def test_binary_files_are_described(call, sh):
    await sh("truncate -s 3M blob; echo x > p.PNG")
    blob = await call("read_file", path="blob")
    assert (blob["is_binary"], blob["content"], blob["file_size"]) == (True, "", 3 * 2**20)
    assert (await call("read_file", path="p.PNG"))["is_image"]


async def test_a_missing_file_suggests_its_neighbours(call, sh):
    await sh("mkdir d; touch d/config.yaml d/other.yaml")
    result = await call("read_file", path="d/config.yml")
    assert "not found" in result["error"] and result["similar_files"] == ["d/config.yaml"]


async def test_only_regular_files(call, sh):
    await sh("mkfifo pipe")
    for path in ("pipe", "/dev/zero", ".", "", "a\0b"):
        assert (await call("read_file", path=path))["error"]
    for path in ("pipe", "."):
        assert (await call("write_file", path=path, content="x"))["error"]


async def test_names_and_contents_stay_text(call, workspace, either_way):
    for name in AWKWARD_NAMES:
        await call("write_file", path=name, content="$(touch x) `touch x`")
        assert (await call("read_file", path=name))["content"] == "     1|$(touch x) `touch x`"
    assert sorted(await workspace.list_files(".")) == sorted(AWKWARD_NAMES)


async def test_tilde_is_the_sandboxes_home(call, sh):
    await call("write_file", path="~/f", content={"sent": "as an object"})
    assert await sh("cat ~/f") == '{"sent": "as an object"}'


async def test_tools_ignore_the_shells_functions(call, sh):
    await sh("echo real > f; grep() { echo fake; }; export -f grep; PATH=/nowhere")
    assert (await call("search_files", pattern="real"))["matches"][0]["content"] == "real"
