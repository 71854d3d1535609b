"""Gives an environment the tokenizer that Atropos's code expects, and only once it uses one."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from environments.data.text_files import InputError
from parsers.bridge import PLAIN_TOKENIZER


class _Ids(list[Any]):
    """A list, as transformers 4 gave, that also reads like the mapping of transformers 5."""

    def __init__(self, encoding: Any) -> None:
        super().__init__(encoding["input_ids"])
        self._encoding = encoding

    def __getitem__(self, key: Any) -> Any:
        return self._encoding[key] if isinstance(key, str) else super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._encoding, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def _apply_chat_template(tokenizer: Any, *args: Any, **options: Any) -> Any:
    result = type(tokenizer).apply_chat_template(tokenizer, *args, **options)
    if options.get("return_dict") or options.get("return_tensors") or not hasattr(result, "keys"):
        return result
    return _Ids(result)


def giving_lists(tokenizer: Any) -> Any:
    """`tokenize_for_trainer` and many environments take `apply_chat_template`'s ids as a list."""
    if hasattr(type(tokenizer), "apply_chat_template"):
        tokenizer.apply_chat_template = partial(_apply_chat_template, tokenizer)
    return tokenizer


def load_tokenizer(name: str, download: bool = True) -> Any:
    from transformers import AutoTokenizer

    try:
        loaded = AutoTokenizer.from_pretrained(
            name, local_files_only=not download, **PLAIN_TOKENIZER
        )
    except (OSError, ValueError) as error:
        if not download:
            raise InputError(
                "the environment uses a tokenizer, and this job downloads none unasked. "
                f"Set env.tokenizer_name={name}, or to that of the served model"
            ) from None
        cause = str(error).strip().splitlines()[0]
        raise InputError(f"tokenizer_name: cannot load {name}: {cause}") from None
    return giving_lists(loaded)


class LateTokenizer:
    """Loads on first use. Many environments only pass their tokenizer to `managed_server`."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self._load = load

    @cached_property
    def loaded(self) -> Any:
        return self._load()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Copying and pickling ask for these.
            raise AttributeError(name)
        return getattr(self.loaded, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.loaded(*args, **options)

    def __len__(self) -> int:
        return len(self.loaded)

    def __bool__(self) -> bool:
        return True
