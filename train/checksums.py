"""Checksums of weights that survive what an engine does to them.

A checksum is the sum of a tensor's bit patterns. It does not depend on their order, and the sums of
parts add up. So it holds when weights are fused, transposed, padded with zeros or sharded.
"""

from collections.abc import Iterable

import torch

_BITS = {2: torch.int16, 4: torch.int32}
CHUNK_ELEMENTS, CPU_CHUNK_ELEMENTS = 2**24, 2**18
"""Summing 16-bit values makes a 32-bit copy of them, which on a CPU should stay in its cache."""


def checksum(weight: torch.Tensor) -> int | None:
    """Modulo 2**32. A quantised weight has none, since its bits are not those that were sent."""
    if not weight.is_floating_point() or weight.element_size() not in _BITS:
        return None
    bits = weight.detach().reshape(-1).view(_BITS[weight.element_size()])
    chunks = bits.split(CPU_CHUNK_ELEMENTS if weight.is_cpu else CHUNK_ELEMENTS)
    return sum(int(chunk.sum(dtype=torch.int32)) for chunk in chunks) % 2**32


def checksums(weights: Iterable[tuple[str, torch.Tensor]]) -> dict[str, int | None]:
    return {name: checksum(weight) for name, weight in weights if weight.is_floating_point()}
