"""A linear layer's product with its adapter's output, as the trainer and the engines compute it.

peft and vLLM add the adapter's output to the layer's, which is already rounded. In 16 bits that
loses all that is under half a rounding step, and so most of a young adapter. Added inside the
product, before its one rounding, it survives on average.
"""

import torch


def adapted_product(
    inputs: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None, change: torch.Tensor
) -> torch.Tensor:
    """`weight` is outputs by inputs, and `change` is the adapter's output."""
    rows = inputs.reshape(-1, inputs.shape[-1])
    output = torch.addmm(change.reshape(-1, len(weight)), rows, weight.T).view(change.shape)
    return output if bias is None else output + bias.to(output.dtype)
