"""Lets checkpoints share one copy of their base: the weights under an adapter, or a KL reference.

References are relative, so they outlive a move of the folder that holds both. Free of torch.
"""

import json
import shutil
from pathlib import Path

FACTS = "learner.json"
BASE = "base"
INDEX = "model.safetensors.index.json"


def base_of(checkpoint: Path) -> Path | None:
    """Where its base should be, if it has one. A copy inside the checkpoint comes first."""
    if (checkpoint / BASE).exists():
        return checkpoint / BASE
    facts = checkpoint / FACTS
    place = json.loads(facts.read_text()).get("base") if facts.exists() else None
    return (checkpoint / place).resolve() if place else None


def existing_base(checkpoint: Path) -> Path:
    if not ((base := base_of(checkpoint)) and base.exists()):
        raise FileNotFoundError(
            f"{checkpoint} lacks the weights that its run began from, which the run folder keeps "
            f"under bases/. Use the checkpoint where it was written, or copy {base or 'them'} "
            f"to {checkpoint / BASE}"
        )
    return base


def needs_merging(model: Path) -> bool:
    """Whether a checkpoint's `model/` holds an adapter, and only names the weights under it."""
    places = json.loads((model / INDEX).read_text()) if (model / INDEX).exists() else {}
    return any(file.startswith("../") for file in places.get("weight_map", {}).values())


def refer_to_base(checkpoint: Path, place: str, base: Path) -> None:
    """`base` is where the base is now. `place` will lead there from the finished checkpoint."""
    facts = json.loads((checkpoint / FACTS).read_text())
    (checkpoint / FACTS).write_text(json.dumps(facts | {"base": place}))
    if not facts["adapter"]:
        return
    # transformers loads the weights that the index names, and then the adapter beside it. Programs
    # that would overlook the adapter, as vLLM does, find no weights in the folder and say so.
    model = checkpoint / "model"
    model.mkdir(exist_ok=True)
    shards = sorted(base.glob("*.safetensors"))
    for path in {*base.iterdir(), *(checkpoint / "adapter").iterdir()} - {*shards, base / INDEX}:
        if not (model / path.name).exists():
            shutil.copyfile(path, model / path.name)
    places = {name: f"../{place}/{shard.name}" for shard in shards for name in _names_in(shard)}
    (model / INDEX).write_text(json.dumps({"metadata": {}, "weight_map": places}, indent=2))


def _names_in(safetensors: Path) -> list[str]:
    with safetensors.open("rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
    return [name for name in header if name != "__metadata__"]
