"""Faster stand-ins for a model's layers on CPUs, where each small operator is a pass over memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from actors.engine.attention import Window, current
from actors.engine.kernels import Variant
from actors.engine.packed_linear import can_pack, packed

_LLAMA_LAYERS = {"LlamaDecoderLayer", "MistralDecoderLayer", "Qwen2DecoderLayer"}  # All compute the same.


def replace_layers(model: Any) -> list[Any]:
    """Returns the layers whose `forward` was replaced. Deleting that attribute brings their own back."""
    return _replace(model) if can_pack(model) else []


def _replace(module: Any) -> list[Any]:
    if type(module).__name__ in _LLAMA_LAYERS and module.mlp.config.hidden_act == "silu":
        module.forward = _LlamaLayer(module)
    elif type(module) is nn.Linear:
        vars(module)["forward"] = packed(module.weight, module.bias)
    else:
        return [layer for child in module.children() for layer in _replace(child)]
    return [module]


class _LlamaLayer:
    """Four matrix products instead of seven, and fewer passes between them."""

    def __init__(self, layer: Any) -> None:
        attention, mlp = layer.self_attn, layer.mlp
        self.attention, self.dim = attention, attention.head_dim
        self.norms = layer.input_layernorm, layer.post_attention_layernorm
        self.heads, self.kv_heads = (p.out_features // self.dim for p in (attention.q_proj, attention.k_proj))
        # Rotary positions turn features i and i + dim/2 of a head together. Side by side they are one complex
        # number, and attention's dot products do not depend on the features' order.
        features = torch.arange((self.heads + 2 * self.kv_heads) * self.dim).view(-1, self.dim)
        paired = features[: -self.kv_heads].unflatten(1, (2, -1)).mT.flatten(1)
        order = torch.cat([paired, features[-self.kv_heads :]]).flatten()
        self.qkv = _joined(attention.q_proj, attention.k_proj, attention.v_proj, order=order)
        self.out = _joined(attention.o_proj)
        self.gate_up = _joined(mlp.gate_proj, mlp.up_proj)
        self.down = _joined(mlp.down_proj)

    def __call__(
        self,
        hidden: Tensor,
        position_embeddings: tuple[Tensor, Tensor],
        attention_mask: Window | None,
        **_: Any,
    ) -> Tensor:
        variant = Variant(self.attention.scaling, attention_mask and attention_mask.size)
        hidden = self._attend(_normed(hidden, self.norms[0]), *position_embeddings, variant).add_(hidden)
        gate, up = self.gate_up(_normed(hidden, self.norms[1])).chunk(2, -1)
        return self.down(silu(gate).mul_(up)).add_(hidden)

    def _attend(self, hidden: Tensor, cos: Tensor, sin: Tensor, variant: Variant) -> Tensor:
        qkv = self.qkv(hidden).unflatten(-1, (-1, self.dim))  # [batch, tokens, heads + 2 × kv heads, dim]
        qk, value = qkv.split([self.heads + self.kv_heads, self.kv_heads], 2)
        turn = torch.complex(*(part[:, :, None, : self.dim // 2].float() for part in (cos, sin)))
        qk = (qk.float().view(torch.complex64) * turn).view(torch.float32).to(qk.dtype)
        query, key = qk.transpose(1, 2).split([self.heads, self.kv_heads], 1)
        mixed = current.get()(self.attention, query, key, value.transpose(1, 2), variant)
        return self.out(mixed.flatten(2))


def _joined(*layers: Any, order: Tensor | slice = slice(None)) -> Callable[[Tensor], Tensor]:
    bias = None if layers[0].bias is None else torch.cat([layer.bias for layer in layers])[order]
    return packed(torch.cat([layer.weight for layer in layers])[order], bias)


def _normed(x: Tensor, norm: Any) -> Tensor:
    length = torch.linalg.vector_norm(x, dim=-1, keepdim=True, dtype=torch.float32)
    scale = length.square_().div_(x.shape[-1]).add_(norm.variance_epsilon).rsqrt_()
    return (x * scale).to(x.dtype).mul_(norm.weight)
