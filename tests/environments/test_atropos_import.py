import subprocess
import sys

PROGRAM = """
import sys
from environments.loading import EnvSource

EnvSource("environments.file_chores.file_chores_env").build(None)
assert "torch" not in sys.modules

import transformers
from atroposlib.envs import base

assert isinstance(transformers.AutoTokenizer, type)
assert base.AutoTokenizer.from_pretrained == transformers.AutoTokenizer.from_pretrained
"""


def test_an_environment_loads_without_torch_and_atropos_still_has_its_tokenizer():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
