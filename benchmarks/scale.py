"""`make bench-scale`: `wmeval score` on a made-up run of the paper's size, and on one a tenth as large."""

import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
from tokenizers import Tokenizer, models, pre_tokenizers

from actors.models.codec import Codec
from flows.folder import schemas
from flows.folder.files import PROMPTS, Folder, shard_name
from flows.folder.record import Layout, Record, package_versions
from flows.spec import arms
from flows.spec.secret import fingerprint, read_secret
from flows.stages.plan import load_spec
from flows.storage import Store

SAMPLES, TOKENS, PROMPTS_PER_SHARD = 100, 16, 5
WORDS = np.array([f"w{number}" for number in range(2000)], object)


def made_up_run(location: str, prompts: int) -> None:
    """The paper's 27 arms, all with random words: the work of scoring does not depend on what it finds."""
    changes = ["metrics=[perplexity]", "attacks=[]", "detectors=[exact]", "calibration.secrets=0"]
    spec, spec_folder = load_spec("paper-generation", changes)
    record = Record(
        generation_id=uuid.uuid4().hex,
        spec=spec,
        spec_folder=spec_folder,
        arms=arms.expand(spec.watermarks, spec_folder),
        layout=Layout.of(prompts, PROMPTS_PER_SHARD, SAMPLES),
        prompts_digest="made up",
        model_revision="made up",
        secret_fingerprint=fingerprint(read_secret(spec)),
        packages=package_versions(),
    )
    folder, rng = Folder(Store(location), record), np.random.default_rng(0)
    folder.save_record()
    tokenizer = Tokenizer(models.WordLevel({word: number for number, word in enumerate(WORDS)}, "w0"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    folder.save_codec(Codec(tokenizer))
    rows = [{"prompt_id": number, "prompt": f"w{number}"} for number in range(prompts)]
    folder.write(PROMPTS, pa.Table.from_pylist(rows, schemas.PROMPTS))
    for arm in record.arms:
        for shard in range(record.layout.shards):
            prompt_ids = np.repeat(record.layout.prompts_of(shard), SAMPLES)
            ids = rng.integers(len(WORDS), size=(len(prompt_ids), TOKENS))
            columns = dict.fromkeys(schemas.GENERATIONS.names, [None] * len(ids)) | {
                "prompt_id": prompt_ids,
                "sample": np.arange(len(ids)) % SAMPLES,
                "text": list(map(" ".join, WORDS[ids])),
                "token_ids": ids.tolist(),
                "perplexity": rng.lognormal(2, 0.4, len(ids)),
            }
            folder.write(shard_name(arm, shard), pa.table(columns, schema=schemas.GENERATIONS), arm)


def measure(prompts: int) -> tuple[float, int]:
    """Seconds, and the driver's peak resident bytes."""
    with tempfile.TemporaryDirectory() as scratch:
        made_up_run(f"{scratch}/run", prompts)
        start, peak = time.perf_counter(), 0
        with Path(scratch, "log").open("w+") as log:
            driver = psutil.Popen(
                [sys.executable, "-m", "wmeval", "score", "run"],
                cwd=scratch,
                stdout=log,
                stderr=subprocess.STDOUT,
            )
            while driver.poll() is None:
                peak = max(peak, driver.memory_info().rss)
                time.sleep(0.05)
            if driver.returncode:
                sys.exit(Path(log.name).read_text())
        return time.perf_counter() - start, peak


if __name__ == "__main__":
    print("| Prompts | Rows | Seconds | Driver's peak memory |\n|--:|--:|--:|--:|")
    for size in map(int, sys.argv[1:] or (100, 1000)):
        taken, memory = measure(size)
        print(f"| {size:,} | {size * SAMPLES * 27:,} | {taken:.0f} | {memory / 1e9:.2f} GB |", flush=True)
