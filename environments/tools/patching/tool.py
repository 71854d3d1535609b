"""The patch tool's two modes. Unless every part of a patch matches, no file changes."""

from functools import partial
from typing import Annotated, Literal

from environments.tools.episode import Episode, ToolFailure
from environments.tools.patching import v4a
from environments.tools.patching.changes import Changes
from environments.tools.patching.lanes import off_loop
from environments.tools.patching.matching import check_size
from environments.tools.patching.replace import replace
from environments.tools.patching.syntax import check_syntax
from environments.tools.registry import Result, built_in


@built_in(require=("mode",))
async def patch(
    episode: Episode,
    mode: Annotated[
        Literal["replace", "patch"], "replace takes path and the strings; patch takes patch."
    ] = "replace",
    path: str | None = None,
    old_string: Annotated[str | None, "The text to replace. It must be unique in the file."] = None,
    new_string: Annotated[str | None, "Its replacement. Empty deletes it."] = None,
    replace_all: Annotated[bool, "Replace every occurrence."] = False,
    patch: Annotated[
        str | None,
        "V4A text: '*** Begin Patch', then sections '*** Update File: path' (with @@ hunks of "
        "context, - and + lines), '*** Add File: path', '*** Delete File: path' or "
        "'*** Move File: a -> b', then '*** End Patch'.",
    ] = None,
) -> Result:
    """Edit files. Small differences in spacing are forgiven. Returns a diff."""
    try:
        for text in filter(None, (old_string, new_string, patch)):
            check_size(len(text), text.count("\n"))
        if patch and (mode == "patch" or old_string is None):
            return await _apply_patch(episode, patch)
        if mode == "patch":
            raise ToolFailure("mode='patch' needs patch.")
        if path is None or old_string is None or new_string is None:
            raise ToolFailure("mode='replace' needs path, old_string and new_string.")
        edit = partial(replace, old=old_string, new=new_string, everywhere=replace_all)
        path = await episode.expand(path)
        changes = Changes(episode, len(old_string) + len(new_string))
        await changes.edit(path, edit)
        result = {"success": True, **await changes.commit()}
        lint = await check_syntax(episode, path)
        return {**result, "lint": lint} if lint else result
    except ToolFailure as failure:
        raise ToolFailure(str(failure), success=False, **failure.fields) from None


async def _apply_patch(episode: Episode, text: str) -> Result:
    changes = Changes(episode, len(text))
    written: dict[str, None] = {}
    for section in await off_loop(len(text), v4a.parse, text):
        path = await episode.expand(section.path)
        destination = await episode.expand(section.destination or path)
        try:
            if section.verb == "delete":
                await changes.remove(path)
            elif section.verb == "add":
                await changes.create(path, v4a.added_text(section))
            elif destination != path:
                await changes.remove(path, destination)
            if section.verb == "update" and section.hunks:
                await changes.edit(destination, partial(v4a.apply, hunks=section.hunks))
        except ToolFailure as failure:
            raise ToolFailure(f"No file was changed. {section.path}: {failure}") from None
        written.pop(path, None)
        if section.verb != "delete":
            written[destination] = None

    result = {"success": True, **await changes.commit()}
    lint = {path: found for path in written if (found := await check_syntax(episode, path))}
    return {**result, "lint": lint} if lint else result
