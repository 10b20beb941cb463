"""`make bench`: all rows, or those named in `ROWS="long draws"`."""

import sys
from collections.abc import Callable, Iterator

import torch
import transformers

from actors.models.memory import tune_host_memory
from benchmarks import generation, overhead, rouge, watermark
from benchmarks.generation import Rates, many_samples

Line = tuple[str, str, str, str]  # work, ours, peer, ratio


def _rates(work: str, rates: Rates) -> Iterator[Line]:
    peer = f"{rates.peer:,.0f}" + (f" at {rates.peer_batch}" if rates.peer_batch else "")
    yield work, f"{rates.ours:,.0f} tokens/s", peer, f"{rates.ours / rates.peer:.2f}×"
    if rates.limit:
        yield (
            "  against the matrix-product limit",
            "",
            f"{rates.limit:,.0f}",
            f"{rates.ours / rates.limit:.0%}",
        )


def _draws() -> Iterator[Line]:
    for label, ours, peer in watermark.draws():
        yield f"One draw: {label}", f"{ours * 1e3:.1f} ms", f"{peer * 1e3:.0f} ms", f"{peer / ours:.1f}×"


def _rouge() -> Iterator[Line]:
    ours, peer = rouge.rouge()
    yield "ROUGE, 100 samples a reference", f"{ours:.2f} s", f"{peer:.2f} s", f"{peer / ours:.1f}×"


def _overhead() -> Iterator[Line]:
    whole, jobs, bare = overhead.overhead()
    for work, base in (("`wmeval run` over the bare decode loop", bare), ("  over its replica's jobs", jobs)):
        yield work, f"{whole:.0f} s", f"{base:.0f} s", f"{whole / base - 1:+.0%}"


_LONG, _SHORT = "200-token prompt, 32 new, 256 rows", "32-token prompt, 128 new, 256 rows"
ROWS: dict[str, Callable[[], Iterator[Line]]] = {
    "long": lambda: _rates(_LONG, many_samples(200, 32, "float32", (32, 64, 128))),
    "bfloat16": lambda: _rates(f"{_LONG}, bfloat16", many_samples(200, 32, "bfloat16", (64, 128))),
    "short": lambda: _rates(_SHORT, many_samples(32, 128, "float32", (128, 256))),
    "grid": lambda: _rates("Paper's grid × 16, over sharing off", generation.paper_grid()),
    "bart": lambda: _rates("BART-base, 512 in, 32 new, 256 rows", generation.encoder_decoder()),
    "mixed": lambda: _rates("64 mixed prompts × 1, 32 new", generation.mixed_prompts()),
    "draws": _draws,
    "detection": lambda: _rates("Detection, ngram keys", Rates(*watermark.detection())),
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
    layout = "| {:46} | {:>18} | {:>11} | {:>8} |"
    print(layout.format("Work", "wmeval", "Peer", "Ratio"), "|---|--:|--:|--:|", sep="\n")
    for name in names or ROWS:
        for line in ROWS[name]():
            print(layout.format(*line), flush=True)


main(sys.argv[1:])
