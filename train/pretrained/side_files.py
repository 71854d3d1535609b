"""The files beside a model's weights that belong with them: a processor's config, a licence."""

from fnmatch import fnmatch
from pathlib import Path

from train.pretrained.description import folder_of

MAX_BYTES = 128 * 2**20
WEIGHTS = (
    "safetensors",
    "bin",
    "pt",
    "pth",
    "ckpt",
    "h5",
    "msgpack",
    "ot",
    "onnx",
    "tflite",
    "gguf",
)
LEFT_OUT = (
    *(f"*.{suffix}" for suffix in WEIGHTS),
    *("*.index.json", "*/*", ".*", "config.json", "adapter_config.json"),
    # These describe weights in another form.
    *("params.json", "hf_quant_config.json"),
    # A processor's own copy would win over the template that was trained with.
    "chat_template.json",
)


def read_side_files(source: str | Path) -> tuple[dict[str, bytes], list[str]]:
    """Returns their contents by name, and a notice for any that cannot be kept."""
    notices = [] if Path(source).is_dir() else _download(str(source))
    files = {}
    for path in sorted(folder_of(source).iterdir()):
        if not path.is_file() or any(fnmatch(path.name, pattern) for pattern in LEFT_OUT):
            continue
        if path.stat().st_size > MAX_BYTES:
            notices.append(f"Checkpoints leave out {path.name}: it is over {MAX_BYTES >> 20} MiB.")
        else:
            files[path.name] = path.read_bytes()
    return files, notices


def _download(name: str) -> list[str]:
    from huggingface_hub import is_offline_mode, snapshot_download

    try:
        if not is_offline_mode():
            snapshot_download(name, ignore_patterns=list(LEFT_OUT))
    except Exception as error:  # It raises a different type for each way to fail.
        return [
            f"The hub did not give all files of {name} ({type(error).__name__}), "
            "so checkpoints keep only the side files that were in the cache."
        ]
    return []
