"""What programs can rely on. Run in a release's checkout, it prints that release's record.

Every module and public top-level name must still import. Those that the docs name, or that a
shipped environment imports, also keep their parameters, methods and fields.
"""

import ast
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

PACKAGES = ("rollout", "actors", "environments", "train", "parsers", "sandboxes")
EXAMPLES = ("environments/*_env/*.py", "environments/benchmarks/*/*.py", "benchmarks/scripted.py")
FOR_PLUGINS = ("actors.config", "actors.engines.backend")


def parameters(function):
    """With `=` behind those that may be left out, and `*` before those that go only by name."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.name}{'=' * (p.default is not p.empty)}"
        for p in found
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def _defined(path):
    for node in ast.parse(path.read_text()).body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        yield from (target.id for target in targets if isinstance(target, ast.Name))
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name


def _promised(root):
    pages = [root / "README.md", *root.glob("docs/**/*.md"), *root.glob("conf/**/*.yaml")]
    quoted = (re.findall(r"```.*?```|`[^`]+`|[\w.]+:\w+", p.read_text(), re.S) for p in pages)
    names = {word for texts in quoted for text in texts for word in re.findall(r"\w+", text)}
    names |= {"SandboxPool", "Tokens"}
    for pattern in (*EXAMPLES, "environments/file_chores/*.py"):
        nodes = (
            node for path in root.glob(pattern) for node in ast.walk(ast.parse(path.read_text()))
        )
        names |= {a.name for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names}
    return names


def _signatures(name, value):
    yield name, parameters(value)
    for member in vars(value) if inspect.isclass(value) else ():
        if not member.startswith(("_", "model_")):
            attribute = getattr(value, member, None)
            yield f"{name}.{member}", parameters(attribute) if callable(attribute) else []


def record(root):
    from rollout.config.compose import compose

    promised, names, signatures = _promised(root), {}, {}
    for path in sorted(path for package in PACKAGES for path in root.glob(f"{package}/**/*.py")):
        module = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        try:
            loaded = None if module.endswith("__main__") else importlib.import_module(module)
        except ImportError:  # It needs a package that only another interpreter has.
            continue
        if loaded is None:
            continue
        own = {*_defined(path), *getattr(loaded, "__all__", ())}
        names[module] = sorted(name for name in own if not name.startswith("_"))
        is_for_users = not module.startswith(("rollout", "actors")) or module in FOR_PLUGINS
        for name in names[module]:
            if is_for_users and name in promised and callable(value := getattr(loaded, name)):
                signatures |= {f"{module}:{k}": v for k, v in _signatures(name, value)}
    choices = sorted(f"{path.parent.name}={path.stem}" for path in root.glob("conf/*/*.yaml"))
    config = compose().model_dump(mode="json")
    return {"names": names, "signatures": signatures, "choices": choices, "config": config}


if __name__ == "__main__":
    sys.path.insert(0, ".")
    for section, entries in record(Path.cwd()).items():
        for key, value in entries.items() if isinstance(entries, dict) else enumerate(entries):
            print(json.dumps([section, key, value]))
