"""An environment may be part of a package, or lie in an `environments/` folder of its own."""

import pickle
import sys

import pytest

from environments.loading import EnvSource

ENV = """
from atroposlib.envs.base import BaseEnv
{imports}

class Env(BaseEnv):
    item = Item()
    async def setup(self): ...
    async def evaluate(self): ...
    async def get_next_item(self): ...
"""


@pytest.fixture(autouse=True)
def forget_imports(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name, module in list(sys.modules.items()):
        is_written_here = str(tmp_path) in str(getattr(module, "__dict__", {}).get("__spec__"))
        if is_written_here or name.startswith(("_package_", "environments.game")):
            del sys.modules[name]


def write(root, folder, imports, packages=()):
    (root / folder).mkdir(parents=True)
    (root / folder / "helper.py").write_text("class Item: ...")
    (root / folder / "env.py").write_text(ENV.format(imports=imports))
    for package in packages:
        (root / package / "__init__.py").touch()


@pytest.mark.filterwarnings("error::ImportWarning")
@pytest.mark.parametrize(
    ("folder", "module", "packages"),
    [
        ("game", ".helper", ["game"]),
        ("game", ".helper", []),
        ("my-game.v2", ".helper", ["my-game.v2"]),
        ("game", "game.helper", ["game"]),
        ("games/chess", "..chess.helper", ["games", "games/chess"]),
        ("json", ".helper", ["json"]),
        ("environments/game", "environments.game.helper", []),
        ("environments/game/deep", "environments.game.deep.helper", ["environments"]),
        ("environments/tools", ".helper", []),
    ],
)
def test_a_file_imports_its_neighbours(tmp_path, folder, module, packages):
    write(tmp_path, folder, f"from {module} import Item", packages)
    item = EnvSource(f"{folder}/env.py", base=tmp_path).env_class().item
    assert type(pickle.loads(pickle.dumps(item))) is type(item)


def test_relative_and_absolute_imports_share_one_module(tmp_path):
    imports = "from .helper import Item\nimport game.helper\nassert game.helper.Item is Item"
    write(tmp_path, "game", imports, ["game"])
    assert EnvSource("game/env.py", base=tmp_path).env_class().__name__ == "Env"


@pytest.mark.parametrize("name", ["game", "game.env", "game/__init__.py"])
def test_a_package_offers_the_environment_that_it_imports(tmp_path, name):
    write(tmp_path, "game", "from .helper import Item")
    (tmp_path / "game/__init__.py").write_text("from .env import BaseEnv, Env")
    assert EnvSource(name, base=tmp_path).env_class().__module__ == "game.env"
