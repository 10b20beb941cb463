"""Attention over a prompt that many nodes share, joined with each node's own suffix.

Registered with `transformers.AttentionInterface`, so no model code is touched. The model runs without a
cache and hands over only the new keys and values; they are kept here, by attention module.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from torch.nn.utils.rnn import pad_sequence

# Arguments that do not change what attention computes. Any other one means a variant that is not built here.
_HARMLESS = {"dropout", "position_ids", "use_cache", "is_causal", "sliding_window", "return_dict"}

Attend = Callable[[Any, Tensor, Tensor, Tensor, float], Tensor]
current: ContextVar[Attend] = ContextVar("current")


def attention(
    module: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None, **options: Any
) -> tuple[Tensor, None]:
    """Takes [batch, heads, tokens, dim], and gives [batch, tokens, heads, dim]."""
    scaling = options.pop("scaling", None) or query.shape[-1] ** -0.5
    unknown = [name for name, given in options.items() if name not in _HARMLESS and given is not None]
    unknown = [name for name in unknown if options[name] is not False]
    if unknown or attention_mask is not None:
        raise NotImplementedError(f"attention with {unknown or 'a mask of its own'}")
    return current.get()(module, query, key, value, scaling), None


class Prompts:
    """The keys and values of some prompts, held once: [prompts, kv heads, longest, dim] per module."""

    def __init__(self, lengths: Sequence[int], source_lengths: Sequence[int] | None, device: Any) -> None:
        self.lengths = list(lengths)
        self.held: dict[Any, tuple[Tensor, Tensor]] = {}
        self._padding = {True: _padding(lengths, device), False: _padding(source_lengths or [0], device)}

    def padding(self, module: Any, like: Tensor) -> Tensor | None:
        """The additive mask [prompts, 1, 1, longest] for a self- or cross-attention module."""
        mask = self._padding[module.is_causal]
        return None if mask is None else mask.to(like)

    def attend(self, module: Any, query: Tensor, key: Tensor, value: Tensor, scaling: float) -> Tensor:
        """The prefill. A causal model's prompts lie end to end in one row, so no work goes into padding."""
        options: dict[str, Any] = {"scale": scaling, "enable_gqa": query.shape[1] != key.shape[1]}
        if len(query) == len(self.lengths):
            self.held[module] = key.contiguous(), value.contiguous()
            mask = self.padding(module, query)
            out = scaled_dot_product_attention(query, key, value, mask, is_causal=module.is_causal, **options)
            return out.transpose(1, 2).contiguous()
        queries, keys, values = (part.split(self.lengths, dim=2) for part in (query, key, value))
        self.held[module] = _stack(keys), _stack(values)
        outs = [
            scaled_dot_product_attention(q, k, v, is_causal=True, **options).transpose(1, 2)
            for q, k, v in zip(queries, keys, values, strict=True)
        ]
        return torch.cat(outs, dim=1)


class Suffixes:
    """Each node's own keys and values, preallocated: [2, nodes, kv heads, steps, dim] per module."""

    def __init__(self, prompts: Prompts, most_nodes: int, most_steps: int, device: Any) -> None:
        self.prompts, self.most_nodes, self.most_steps, self.device = prompts, most_nodes, most_steps, device
        self.held: dict[Any, Tensor] = {}
        self.length = 0
        self.owners = list(range(len(prompts.lengths)))

    def extend(self, parents: list[int]) -> None:
        """Make room for one more token in each node, copying the suffixes of nodes that forked or moved."""
        moved = [(node, parent) for node, parent in enumerate(parents) if node != parent]
        if moved and self.length:
            targets, sources = torch.tensor(moved, device=self.device).unbind(1)
            for held in self.held.values():
                used = held[:, :, :, : self.length]
                # Not index_select, which on a CPU first copies all of `used`.
                used.index_copy_(1, targets.to(held.device), used[:, sources.to(held.device)])
        self.owners = [self.owners[parent] for parent in parents]
        self.length += 1
        self._lay_out()

    def _lay_out(self) -> None:
        """Index the nodes as a grid [prompts, width], so that each prompt's queries form one matrix."""
        members: list[list[int]] = [[] for _ in self.prompts.lengths]
        ranks = []
        for node, owner in enumerate(self.owners):
            ranks.append(len(members[owner]))
            members[owner].append(node)
        width = max(map(len, members))
        self._grid = torch.tensor([row + [0] * (width - len(row)) for row in members], device=self.device)
        self._cells = torch.tensor([self.owners, ranks], device=self.device)

    def attend(self, module: Any, query: Tensor, key: Tensor, value: Tensor, scaling: float) -> Tensor:
        """One decode step."""
        nodes, heads, _, dim = query.shape
        kv_heads = self.prompts.held[module][0].shape[1]
        query = query.reshape(nodes, kv_heads, heads // kv_heads, dim)
        out, log_mass = self._attend_to_prompts(module, query, scaling)
        if module.is_causal:
            if module not in self.held:
                self.held[module] = key.new_empty(2, self.most_nodes, kv_heads, self.most_steps, dim)
            keys, values = self.held[module][:, :nodes, :, : self.length]
            keys[:, :, -1:], values[:, :, -1:] = key, value
            own, own_log_mass = _attend(query, keys, values, scaling, None)
            # One softmax over both parts weighs each by its share of the total mass.
            share = torch.sigmoid(own_log_mass - log_mass).unsqueeze(-1).to(out.dtype)
            out = torch.lerp(out, own, share, out=out.new_empty(out.shape))
        return out.reshape(nodes, 1, heads, dim)

    def _attend_to_prompts(self, module: Any, query: Tensor, scaling: float) -> tuple[Tensor, Tensor]:
        """Takes and gives [nodes, kv heads, group, dim]."""
        keys, values = self.prompts.held[module]
        alone, group = len(keys) == 1, query.shape[2]
        grid = query[None] if alone else query[self._grid.to(query.device)]
        mask = self.prompts.padding(module, query)
        results = _attend(grid.transpose(1, 2).flatten(2, 3), keys, values, scaling, mask)
        # With one prompt the grid is the nodes in order, and a view will do.
        cells = 0 if alone else tuple(self._cells.to(query.device))
        out, log_mass = (part.unflatten(2, (-1, group)).transpose(1, 2)[cells] for part in results)
        return out, log_mass


def _attend(
    query: Tensor, key: Tensor, value: Tensor, scaling: float, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Attention without causal masking, and the log of each query's softmax denominator."""
    if query.device.type == "cpu":
        # The kernel behind scaled_dot_product_attention, which alone returns the denominator too.
        fused = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
        return fused(query, key, value, attn_mask=mask, scale=scaling)
    return attend_by_products(query, key, value, scaling, mask)


def attend_by_products(
    query: Tensor, key: Tensor, value: Tensor, scaling: float, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    scores = (query @ key.mT).float() * scaling
    if mask is not None:
        scores += mask
    log_mass = scores.logsumexp(-1, keepdim=True)
    return (scores - log_mass).exp_().to(value.dtype) @ value, log_mass.squeeze(-1)


def _padding(lengths: Sequence[int], device: Any) -> Tensor | None:
    if min(lengths) == max(lengths):
        return None
    beyond = torch.arange(max(lengths), device=device) >= torch.tensor(lengths, device=device)[:, None]
    return torch.where(beyond, -torch.inf, 0.0)[:, None, None]


def _stack(parts: Sequence[Tensor]) -> Tensor:
    """[1, heads, length, dim] each -> [parts, heads, longest, dim]."""
    return (
        pad_sequence([part[0].transpose(0, 1) for part in parts], batch_first=True)
        .transpose(1, 2)
        .contiguous()
    )
