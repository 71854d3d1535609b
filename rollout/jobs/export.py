"""`rollout export`: writes a checkpoint's model as its source was published."""

import argparse
import logging
import shutil
import uuid
from pathlib import Path

from rollout.config.schema import ModelConfig
from rollout.errors import ConfigError, RunError
from rollout.preflight.model import ENOUGH_KEPT, find_model
from rollout.storage.checkpoints import SavedSteps
from rollout.storage.results import Run, load_run
from sandboxes.temporary import temporary_folder
from train.checkpoint_base import existing_base

log = logging.getLogger(__name__)

GENERATION = "generation_config.json"


def export(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "rollout export", description="Write a trained model for vllm serve and from_pretrained."
    )
    parser.add_argument("source", metavar="RUN_DIR", help="a run folder, or one of its checkpoints")
    parser.add_argument("target", metavar="OUT_DIR", help="a folder that is new or empty")
    parser.add_argument("--step", help="a checkpoint's step, or `best` (default: the newest)")
    parser.add_argument(
        "--dtype",
        choices=["bfloat16", "float16", "float32"],
        help="(default: the source's, or float32 with an adapter)",
    )
    options = parser.parse_intermixed_args(arguments)
    checkpoint = _checkpoint(options.source, options.step)
    target = Run(options.target).path.expanduser().resolve()
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise ConfigError(f"{target} exists and is not an empty folder. Choose another")

    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.unfinished")
    try:
        dtype = _write(checkpoint, draft, options.dtype)
        draft.replace(target)
    except OverflowError as error:
        raise ConfigError(f"{error}. Choose another --dtype") from error
    except OSError as error:
        raise RunError(f"cannot export to {target}: {error}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    log.info(f"Exported {checkpoint} to {target}, in {dtype}.")


def _checkpoint(source: str, step: str | None) -> Path:
    path = Run(source).path.expanduser().resolve()
    if (path / "model").is_dir() or (path.name == "model" and path.is_dir()):
        if step:
            raise ConfigError(f"--step picks from a run folder, and {path} is one checkpoint")
        return path if (path / "model").is_dir() else path.parent
    run = load_run(path)
    saved = SavedSteps(run.path).checkpoints()
    if not saved:
        raise ConfigError(f"{path} has no checkpoint")
    choices = {str(number): saved[number] for number in sorted(saved)}
    choices |= {"best": best} if (best := run.best_checkpoint) else {}
    if step and step not in choices:
        raise ConfigError(f"--step {step}: the run has the checkpoints {', '.join(choices)}")
    found = choices[step] if step else saved[max(saved)]
    if not (found / "model").is_dir():
        raise ConfigError(f"{found} holds no weights: they are with the service that trained them")
    return found


def _write(checkpoint: Path, folder: Path, dtype: str | None) -> str:
    with temporary_folder("model") as scratch:
        # Through the preflight, since older checkpoints do not declare their stop ids.
        model = find_model(ModelConfig(name=str(checkpoint)), checkpoint, Path(scratch))
        from train.pretrained.export import export_model
        from train.pretrained.source import DTYPES_FILE

        if (checkpoint / "adapter").is_dir():
            dtype = _dtype_with_adapter(checkpoint, dtype)
        written = export_model(checkpoint / "model", folder, dtype)
    (folder / GENERATION).write_bytes(model.files.contents[GENERATION])
    if not dtype and not (checkpoint / "model" / DTYPES_FILE).exists():
        log.warning("The checkpoint does not say what dtype its source had. --dtype sets one.")
    return written


def _dtype_with_adapter(checkpoint: Path, asked: str | None) -> str:
    """An adapter's change is often smaller than the gap between two 16-bit values."""
    from train.pretrained.merge import AdaptedModel

    rounded = asked if asked in ("bfloat16", "float16") else "bfloat16"
    if (share := AdaptedModel(checkpoint).share_kept_in(rounded)) < ENOUGH_KEPT:
        log.warning(
            f"Weights in {rounded} keep about {share:.0%} of the adapter's change. Export and "
            f"serve in float32, or serve {existing_base(checkpoint)} with the adapter in "
            f"{checkpoint / 'adapter'}."
        )
    return asked or "float32"
