"""`make bench`: all rows, or those named in `ROWS="long draws"`."""

import sys
from collections.abc import Callable, Iterator

import torch
import transformers

from actors.models.memory import tune_host_memory
from benchmarks import generation, overhead, rouge, watermark
from benchmarks.generation import Rates

Line = tuple[str, str, str, str, str]  # work, ours, peer, ratio, target


def _rates(work: str, rates: Rates, target: str, limit_target: str = "") -> Iterator[Line]:
    batch = f" at {rates.peer_batch}" if rates.peer_batch else ""
    ours = f"{rates.ours:,.0f} tokens/s"
    yield work, ours, f"{rates.peer:,.0f}{batch}", f"{rates.ours / rates.peer:.2f}×", target
    if rates.limit:
        yield (
            "  against the matrix-product limit",
            "",
            f"{rates.limit:,.0f}",
            f"{rates.ours / rates.limit:.0%}",
            limit_target,
        )


def _draws() -> Iterator[Line]:
    for label, ours, peer in watermark.draws():
        target = "≥ 5×" if "off" in label else "≥ 20×"
        yield (
            f"One draw: {label}",
            f"{ours * 1e3:.1f} ms",
            f"{peer * 1e3:.0f} ms",
            f"{peer / ours:.1f}×",
            target,
        )


def _rouge() -> Iterator[Line]:
    ours, peer = rouge.rouge()
    yield "ROUGE, 100 samples a reference", f"{ours:.2f} s", f"{peer:.2f} s", f"{peer / ours:.1f}×", "≥ 4×"


def _overhead() -> Iterator[Line]:
    whole, jobs, bare = overhead.overhead()
    for work, base in (
        ("`wmeval run` over the bare decode loop", bare),
        ("  over its own replica's jobs", jobs),
    ):
        yield work, f"{whole:.0f} s", f"{base:.0f} s", f"{whole / base - 1:+.0%}", "≤ +15%"


_LONG, _SHORT = "200-token prompt, 32 new, 256 rows", "32-token prompt, 128 new, 256 rows"
ROWS: dict[str, Callable[[], Iterator[Line]]] = {
    "long": lambda: _rates(
        _LONG, generation.many_samples(200, 32, "float32", (32, 64, 128)), "≥ 8×", "≥ 80%"
    ),
    "bfloat16": lambda: _rates(
        f"{_LONG}, bfloat16", generation.many_samples(200, 32, "bfloat16", (64, 128)), ""
    ),
    "short": lambda: _rates(_SHORT, generation.many_samples(32, 128, "float32", (128, 256)), "≥ 2.5×"),
    "grid": lambda: _rates("Paper's grid × 16, over sharing off", generation.paper_grid(), "≥ 1.2×"),
    "bart": lambda: _rates("BART-base, 512 in, 32 new, 256 rows", generation.encoder_decoder(), "≥ 4×"),
    "mixed": lambda: _rates("64 mixed prompts × 1, 32 new", generation.mixed_prompts(), "≥ 1×"),
    "draws": _draws,
    "detection": lambda: _rates("Detection, ngram keys", Rates(*watermark.detection()), "≥ 300×"),
    "rouge": _rouge,
    "overhead": _overhead,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - ROWS.keys():
        sys.exit(f"no row {', '.join(unknown)}; there are {', '.join(ROWS)}")
    transformers.logging.disable_progress_bar()
    tune_host_memory()  # As in a replica. The peer gains from it too.
    versions = f"torch {torch.__version__}, transformers {transformers.__version__}"
    print(f"{versions}, {torch.get_num_threads()} threads\n")
    layout = "| {:46} | {:>18} | {:>11} | {:>8} | {:>6} |"
    print(layout.format("Work", "wmeval", "Peer", "Ratio", "Target"), "|---|--:|--:|--:|--:|", sep="\n")
    for name in names or ROWS:
        for line in ROWS[name]():
            print(layout.format(*line), flush=True)


main(sys.argv[1:])
