"""Batches stay full and within their memory, and a step's work does not grow with the number of arms."""

import random
from collections import Counter

import pytest
import torch
from table_models import OnePrefill
from tiny_models import make_model
from torch.utils._python_dispatch import TorchDispatchMode

from actors.engine.answers import Row
from actors.engine.batch import Room
from actors.engine.decode import decode
from actors.engine.generator import Generator, room_for
from actors.engine.interface import Prefill
from actors.models.checkpoint import Checkpoint
from actors.settings import Sampling, SpecialTokens
from flows.spec import arms
from flows.stages.plan import load_spec
from wmcore import Watermark

ENDS = SpecialTokens((), tuple(range(10, 22)))
SPECS = [{"rule": "gumbel", "ngram": 1}, {"rule": "beta", "keys": "position"}, {"rule": "vllm"}]
MARKS = [None, *(Watermark.from_spec(spec, b"s") for spec in SPECS)]
INPUTS = [random.Random(n).choices(range(30, 200), k=3 + n % 17) for n in range(40)]
ROWS = [
    Row(p, mark, 100 * p + 2 * m + s) for m, mark in enumerate(MARKS) for p in range(40) for s in range(2)
]


def watched(model, room):
    """The answers, and each forward pass's rows and cached tokens."""
    generator, passes = Generator(model, ENDS, Sampling(60, min_new_tokens=2), 20), []
    generator.room, step = room, generator.engine.step

    def counting(moves):
        logits = step(moves)
        passes.append((len(logits), sum(len(move.tokens) * move.step.suffixes.length for move in moves)))
        return logits

    generator.engine.step = counting
    return [
        (a.tokens, a.keys, a.steps, a.finish) for a in generator.generate(INPUTS, ROWS, share=False)
    ], passes


@pytest.mark.parametrize("family", ["llama", "sliding window"])
def test_rows_join_as_others_end_and_draw_the_same_tokens(tiny, family):
    load = Checkpoint.find(str(tiny(family))).model
    expected, _ = watched(load(), Room(len(ROWS)))
    answers, passes = watched(load(), Room(32))
    assert answers == expected
    rows = [count for count, _ in passes]
    assert max(rows) <= 32
    assert sum(rows[:-60]) / len(rows[:-60]) > 0.7 * 32  # One batch after another would be under half full.


def test_memory_is_sized_by_the_tokens_that_are_held(tiny):
    load = Checkpoint.find(str(tiny("llama"))).model
    expected, _ = watched(load(), Room(len(ROWS)))
    answers, passes = watched(load(), Room(200, 1200))
    assert answers == expected
    assert max(tokens for _, tokens in passes) <= 1200
    assert max(rows for rows, _ in passes) > 1.5 * 1200 / 60

    # This room has seen only short answers, so it takes in too many rows, and must put some back.
    answers, crowded = watched(load(), Room(200, 600, drawn=10**6, ended=10**6))
    assert answers == expected
    assert max(tokens for _, tokens in crowded) <= 600
    assert sum(rows for rows, _ in crowded) > sum(rows for rows, _ in passes)


def test_the_room_follows_memory_and_shape(tmp_path):
    model = Checkpoint.find(str(make_model(tmp_path, "llama"))).model()
    small, double = (room_for(model, True, 500, 100, free).usual_rows(100) for free in (2e7, 4e7))
    assert double == pytest.approx(2 * small, abs=2)
    assert room_for(model, False, 500, 100, 2e7).rows < small / 3
    assert room_for(model, True, 500, 100, 0).usual_rows(100) == 1


class Counting(TorchDispatchMode):
    """On `meta` any read of a value raises. The one transfer to the host gets made-up numbers."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        target = (kwargs or {}).get("device") if function is torch.ops.aten._to_copy.default else None
        self.counts["operations"] += 1
        if target and target != args[0].device:
            self.counts[f"to {target}"] += 1
            if target.type == "cpu":
                return torch.full(args[0].shape, 7.0, dtype=args[0].dtype)
        result = function(*args, **(kwargs or {}))
        assert str(function).split(".")[1] in ("lift_fresh", "detach") or not getattr(result, "is_cpu", False)
        return result


def test_a_step_for_the_papers_arms_takes_few_operations_and_copies():
    spec, folder = load_spec("paper-generation")
    settings = [arm.watermark for arm in arms.expand(spec.watermarks, folder).values()]
    marks = [values and Watermark.from_spec(values, b"s") for values in settings]
    rows = [Row(0, mark, seed) for mark in marks for seed in range(100)]
    logits = torch.empty(1, 50_265, device="meta")
    engine = OnePrefill(Prefill(logits, lambda *most: lambda parents, tokens: logits))
    with Counting() as counting:
        decode(engine, [[5, 6]], rows, Sampling(10, min_new_tokens=10), [2], Room(len(rows)))
    per_step = {name: count / 10 for name, count in counting.counts.items()}
    assert per_step == {"operations": pytest.approx(250, abs=50), "to meta": 2, "to cpu": 1}
