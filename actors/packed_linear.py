"""Linear layers whose weights are laid out once for the CPU's matrix kernels, and not again at every call.

These are the operators that torch's own compiler uses for frozen weights.
"""

from collections.abc import Callable
from typing import Any

import psutil
import torch
from torch import Tensor, nn

_USUAL_ROWS = 256  # a hint for the layout; any number of rows works


def pack(model: Any) -> None:
    """Does nothing where there is no such kernel, or no room for a second copy of the weights."""
    layers = [layer for layer in model.modules() if type(layer) is nn.Linear and layer.weight.is_cpu]
    if 3 * sum(layer.weight.nbytes for layer in layers) < psutil.virtual_memory().available:
        for layer in layers:
            if forward := _packed_forward(layer.weight, layer.bias):
                layer.forward = forward  # type: ignore[method-assign, assignment]


def unpack(model: Any) -> None:
    for layer in model.modules():
        if type(layer) is nn.Linear and layer.weight.is_cpu:
            vars(layer).pop("forward", None)


def _packed_forward(weight: Tensor, bias: Tensor | None) -> Callable[[Tensor], Tensor] | None:
    if not torch.backends.mkldnn.is_available():
        return None
    mkl, onednn = torch.ops.mkl, torch.ops.mkldnn
    if weight.dtype == torch.float32 and torch.backends.mkl.is_available():
        packed = mkl._mkl_reorder_linear_weight(weight, _USUAL_ROWS)
        return lambda x: mkl._mkl_linear(x, packed, weight, bias, x.numel() // x.shape[-1])
    if weight.dtype == torch.bfloat16 and onednn._is_mkldnn_bf16_supported():
        packed = onednn._reorder_linear_weight(weight, _USUAL_ROWS)
        return lambda x: onednn._linear_pointwise(x, packed, bias, "none", [], "")
    return None
