"""The decode loop: one batch of generations, from a prefill to their last tokens.

A *node* is a distinct prompt and continuation so far. Rows that have drawn the same tokens share a node, and
so one forward pass.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from actors.engine.interface import Prefill
from actors.models.stop_strings import StopStrings
from actors.settings import Sampling
from wmcore import Watermark
from wmcore.distribution import Distribution
from wmcore.sampler import Sampler
from wmcore.samplers import sampler_for


@dataclass(frozen=True)
class Row:
    """One generation to make."""

    prompt: int  # an index into the prompts
    mark: Watermark | None
    seed: int


@dataclass
class Answer:
    """The end token is in neither `tokens` nor `log_probability`, which is under the model's full softmax."""

    tokens: list[int] = field(default_factory=list)
    finish: str = "length"
    log_probabilities: list[float] = field(default_factory=list)
    keys: list[int] = field(default_factory=list)  # of the watermarked steps; an external rule gives none
    shifts: list[float] = field(default_factory=list)  # for each key: see `wmcore.collisions`
    steps: int = 0  # all draws, those of the end token and of a stop string included
    excess_surprise: float = 0.0  # the sum over them of −log P(token) − H(P)
    watermarked_steps: int = 0
    total_variation: float = 0.0  # summed over the watermarked steps
    excess_characters: int = 0  # at the end of the last token, where a stop string begins

    @property
    def log_probability(self) -> float:
        return sum(self.log_probabilities)


def decode(
    prefill: Prefill,
    prefixes: Sequence[Sequence[int]],
    rows: Sequence[Row],
    sampling: Sampling,
    ends: Sequence[int],
    share: bool = True,
    stops: StopStrings | None = None,
) -> list[Answer]:
    """`prefixes`: what the decoder has seen, per prompt. `share=False` measures what sharing gains."""
    arms = _group_by_mark(rows, prefixes, sampling)
    answers = [Answer() for _ in rows]
    nodes = [row.prompt for row in rows]
    step_model = prefill.branch(len(rows), sampling.max_new_tokens - 1)
    end_ids = torch.tensor(ends, dtype=torch.long, device=prefill.logits.device)
    # Called where the logits are used, so that they are freed before the next ones are made.
    next_logits: Callable[[], Tensor] = prefill.logits.clone

    for step in range(sampling.max_new_tokens):
        live = [arm.rows[member] for arm in arms for member in arm.live]
        drawn = _draw(next_logits(), [nodes[row] for row in live], arms, step, sampling, end_ids)
        for row, values in zip(live, drawn, strict=True):
            _record(answers[row], ends, *values)
            if stops and step >= sampling.min_new_tokens and answers[row].finish == "length":
                _stop_at_string(answers[row], stops)
        for arm in arms:
            arm.live = [member for member in arm.live if answers[arm.rows[member]].finish == "length"]
            arm.sampler.advance(arm.live, [answers[arm.rows[member]].tokens[-1] for member in arm.live])
        arms = [arm for arm in arms if arm.live]
        if not arms:
            break

        children = {
            row: (nodes[row], answers[row].tokens[-1], 0 if share else row)
            for row in live
            if answers[row].finish == "length"
        }
        order = _keep_places(list(dict.fromkeys(children.values())))
        places = {child: node for node, child in enumerate(order)}
        for row, child in children.items():
            nodes[row] = places[child]
        next_logits = partial(step_model, [child[0] for child in order], [child[1] for child in order])
    return answers


@dataclass
class _Arm:
    sampler: Sampler
    rows: list[int]
    live: list[int]  # indices into `rows`


def _group_by_mark(rows: Sequence[Row], prefixes: Sequence[Sequence[int]], sampling: Sampling) -> list[_Arm]:
    groups: dict[int, list[int]] = {}
    for number, row in enumerate(rows):
        groups.setdefault(id(row.mark), []).append(number)
    arms, shaping = [], (sampling.temperature, sampling.top_k, sampling.top_p)
    for members in groups.values():
        seeds, seen = [rows[m].seed for m in members], [prefixes[rows[m].prompt] for m in members]
        sampler = sampler_for(rows[members[0]].mark, seeds, seen, shaping)
        arms.append(_Arm(sampler, members, list(range(len(members)))))
    return arms


def _draw(
    logits: Tensor, nodes: list[int], arms: list[_Arm], step: int, sampling: Sampling, end_ids: Tensor
) -> list[tuple]:
    """For each live row: its key, and what `_record` takes after that."""
    index, logits = torch.tensor(nodes, device=logits.device), logits.float()
    parts = index.split([len(arm.live) for arm in arms])
    # An external processor gets the model's own logits, as it would from transformers' `generate`.
    raw = logits.clone() if any(arm.sampler.needs_logits for arm in arms) else None
    torch.log_softmax(logits, -1, out=logits)  # In place, since they are the step's largest tensor.
    if step < sampling.min_new_tokens:
        for scores in [logits] if raw is None else [logits, raw]:
            scores.index_fill_(1, end_ids.to(logits.device), -torch.inf)
    distribution = Distribution.from_logits(logits, sampling.temperature, sampling.top_k, sampling.top_p)
    draws = []
    for arm, part in zip(arms, parts, strict=True):
        given = raw[part] if raw is not None and arm.sampler.needs_logits else None
        draws.append(arm.sampler.draw(arm.live, step, distribution.select(part), given))
    tokens = torch.cat([draw.tokens for draw in draws])
    log_probabilities = logits[index, tokens].double()
    variation = torch.cat([draw.total_variation for draw in draws])
    surprise = torch.cat(
        [logits.new_zeros(len(d.keys), 2) if d.surprise is None else d.surprise for d in draws]
    )
    excess = surprise - torch.special.entr(distribution.probs).sum(1, keepdim=True)[index]
    # The step's one transfer to the host.
    results = torch.stack(
        [tokens.double(), log_probabilities, variation.double(), *excess.double().T]
    ).tolist()
    return list(zip((key for draw in draws for key in draw.keys), *results, strict=True))


def _record(
    answer: Answer,
    ends: Sequence[int],
    key: int | None,
    token: float,
    log_probability: float,
    distance: float,
    excess: float,
    shift: float,
) -> None:
    if not math.isfinite(log_probability):
        raise FloatingPointError("the model's logits are not finite; try another model.dtype")
    if key is not None:
        answer.keys.append(key)
        answer.shifts.append(shift)
    answer.steps += 1
    answer.excess_surprise += excess
    if key is not None or distance:  # An external rule's step counts if it changed the distribution.
        answer.watermarked_steps += 1
        answer.total_variation += distance
    if token in ends:
        answer.finish = "stop"
    else:
        answer.tokens.append(int(token))
        answer.log_probabilities.append(log_probability)


def _stop_at_string(answer: Answer, stops: StopStrings) -> None:
    if cut := stops.cut(answer.tokens):
        kept, answer.excess_characters = cut
        del answer.tokens[kept:], answer.log_probabilities[kept:]
        answer.finish = "stop"


def _keep_places(children: list[tuple[int, int, int]]) -> list[tuple[int, int, int]]:
    """As many children as possible take their parent's place, which saves copying its cache."""
    heirs: dict[int, tuple[int, int, int]] = {}
    others = []
    for child in children:
        if child[0] < len(children) and child[0] not in heirs:
            heirs[child[0]] = child
        else:
            others.append(child)
    return [heirs[place] if place in heirs else others.pop() for place in range(len(children))]
