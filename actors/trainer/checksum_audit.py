"""Holds the checksums of an engine's weights against those that the trainer sent.

An engine may fuse weights, as vLLM makes `qkv_proj` of three. So each weight counts towards the
deepest module that both sides have, and the sums of these parts are compared.
"""

from collections import defaultdict
from collections.abc import Iterable

from actors.engines.backend import ADAPTER_PREFIX, Checksums, joint_checksum


class ChecksumAudit:
    """Follows one engine from its first weights on."""

    def __init__(self) -> None:
        self._verbatim: set[str] = set()
        """The parts that the engine keeps bit for bit. Others it transforms or replicates."""
        self.verified_share = 0.0
        """The share of the sent tensors that the last audit found bit for bit."""

    def stale_parts(self, sent: Checksums, held: Checksums, blank: Checksums | None) -> list[str]:
        """`blank` is what the engine held before, if these are its first weights."""
        if held and all(name.startswith(ADAPTER_PREFIX) for name in held):  # It has kept its base.
            sent = {name: own for name, own in sent.items() if name.startswith(ADAPTER_PREFIX)}
        shared = _modules(sent) & _modules(held)
        wanted, found, before = (_sums(side, shared) for side in (sent, held, blank or {}))
        known = {part for part in wanted if found.get(part) is not None}
        equal = {part for part in known if found[part] == wanted[part]}
        untouched = {part for part in known if found[part] == before.get(part)}
        # Zeros look alike in every dtype, and so do not show that a part is kept as it comes.
        self._verbatim |= {part for part in equal if wanted[part]}
        self.verified_share = sum(_part(name, shared) in equal for name in sent) / len(sent)
        return [
            p or "the model" for p in wanted if p in self._verbatim | untouched and p not in equal
        ]


def _modules(names: Iterable[str]) -> set[str]:
    paths = (name.split(".") for name in names)
    return {".".join(path[:depth]) for path in paths for depth in range(len(path) + 1)}


def _part(name: str, shared: set[str]) -> str:
    while name and name not in shared:
        name = name.rpartition(".")[0]
    return name


def _sums(checksums: Checksums, shared: set[str]) -> Checksums:
    parts = defaultdict(list)
    for name, checksum in checksums.items():
        parts[_part(name, shared)].append(checksum)
    return {part: joint_checksum(own) for part, own in parts.items()}
