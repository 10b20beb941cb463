"""The generation stage: which shards each job makes, and the replica's side of making them."""

import functools
import math
import os
import socket
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from actors.engine.decode import Answer, Row
from actors.models.prompting import Prompter
from actors.models.stop_strings import StopStrings
from flows.cluster.jobs import Job, Pool
from flows.cluster.worker import working_on
from flows.digests import seed_for
from flows.folder import schemas
from flows.folder.files import EXACT_TEXT, Folder, shard_name
from flows.folder.inventory import Inventory
from flows.folder.models import generator_checkpoint, generator_framing, sampling_of, unchanged
from flows.folder.record import package_versions
from flows.log import warn
from wmcore import Watermark


@dataclass(frozen=True)
class Generated:
    tokens: int
    replica: dict[str, Any]
    batch_rows: int


def generation_jobs(
    folder: Folder, inventory: Inventory, marks: Mapping[str, Watermark]
) -> dict[tuple[str, int], Job]:
    """The job that makes each missing (arm, shard)."""
    record = folder.record
    pool = Pool("generator", functools.partial(_Replica, folder))
    # When only some arms are missing, a job takes several shards, so that its batches stay full.
    groups: list[dict[int, list[str]]] = []
    for shard in range(record.layout.shards):
        if arms := inventory.missing_arms(shard):
            if not groups or sum(map(len, groups[-1].values())) + len(arms) > len(record.arms):
                groups.append({})
            groups[-1][shard] = arms
    jobs: dict[tuple[str, int], Job] = {}
    for group in groups:
        rows = (
            sum(len(record.layout.prompts_of(s)) * len(arms) for s, arms in group.items())
            * record.spec.sampling.samples
        )
        job = Job(
            "generating answers",
            f"shard {', '.join(map(str, group))}",
            functools.partial(_Replica.make, shards=group, marks=marks),
            pool,
            size=rows,
            on_result=functools.partial(_note_replica, folder),
        )
        jobs |= {(arm, shard): job for shard, arms in group.items() for arm in arms}
    return jobs


def _note_replica(folder: Folder, result: Generated) -> None:
    record, replica = folder.record, result.replica
    # The batch follows the memory that is free, and makes no new kind of replica.
    if any(replica.items() <= earlier.items() for earlier in record.replicas):
        return
    if replica["fallback"] and not any(earlier["fallback"] for earlier in record.replicas):
        warn(f"this model takes the slower `{replica['path']}` decode path ({replica['fallback']})")
    record.dtype = record.dtype or replica["dtype"]
    record.replicas.append(replica | {"batch_rows": result.batch_rows})
    folder.save_record()


class _Replica:
    def __init__(self, folder: Folder, gpus: float) -> None:
        from actors.engine.generator import Generator  # Slow to import, and the driver does without.

        spec, checkpoint = folder.record.spec, unchanged(generator_checkpoint(folder.record))
        assert spec.model
        self.folder, self.prompter = folder, Prompter(checkpoint, generator_framing(folder.record))
        model = checkpoint.model(folder.record.dtype or spec.model.dtype, gpus)
        longest = max(folder.prompts()["input_ids"].combine_chunks().value_lengths().to_pylist())
        batch_rows = None if spec.resources.batch_rows == "auto" else spec.resources.batch_rows
        stops = StopStrings(spec.sampling.stop, self.prompter.codec) if spec.sampling.stop else None
        self.generator = Generator(
            model, self.prompter.special, sampling_of(spec), longest, batch_rows, gpus, stops
        )
        self.halve_batch = self.generator.halve_batch
        self.description = {
            "node": socket.gethostname(),
            "gpus": os.environ.get("CUDA_VISIBLE_DEVICES", "") if gpus else "",
            "device": model.device.type,
            "dtype": str(model.dtype).removeprefix("torch."),
            "path": self.generator.engine.name,
            "fallback": self.generator.fallback_reason,
            "packages": ", ".join(f"{name} {version}" for name, version in package_versions().items()),
        }

    def make(self, shards: Mapping[int, list[str]], marks: Mapping[str, Watermark]) -> Generated:
        spec = self.folder.record.spec
        samples = range(spec.sampling.samples)
        prompts = {shard: self.folder.prompts([shard]).to_pydict() for shard in shards}
        ids = [number for shard in shards for number in prompts[shard]["prompt_id"]]
        places = {prompt_id: place for place, prompt_id in enumerate(ids)}
        keys = [
            (arm, i) for shard, arms in shards.items() for arm in arms for i in prompts[shard]["prompt_id"]
        ]
        rows = [
            Row(places[i], marks.get(arm), seed_for(spec.seed, arm, i, s)) for arm, i in keys for s in samples
        ]
        with working_on(*ids):
            answers = self.generator.generate(
                [row for shard in shards for row in prompts[shard]["input_ids"]], rows
            )

        by_key = {key: answers[n * len(samples) : (n + 1) * len(samples)] for n, key in enumerate(keys)}
        for shard, arms in shards.items():
            for arm in arms:
                table = [row for i in prompts[shard]["prompt_id"] for row in self._rows(i, by_key[arm, i])]
                name = shard_name(arm, shard)
                self.folder.write(
                    name,
                    pa.Table.from_pylist(table, schemas.GENERATIONS),
                    arm,
                    **self.description,
                    **EXACT_TEXT,
                )
        return Generated(
            sum(len(answer.tokens) for answer in answers), self.description, self.generator.batch_rows
        )

    def _rows(self, prompt_id: int, answers: list[Answer]) -> list[dict[str, Any]]:
        users = Counter(key for answer in answers for key in set(answer.keys))
        return [
            {
                "prompt_id": prompt_id,
                "sample": sample,
                "text": self.prompter.codec.decode(answer.tokens)[: -answer.excess_characters or None],
                "token_ids": answer.tokens,
                "finish": answer.finish,
                "perplexity": math.exp(-answer.log_probability / len(answer.tokens))
                if answer.tokens
                else None,
                "watermarked_steps": len(answer.keys),
                "collided_steps": sum(users[key] > 1 for key in answer.keys),
                "total_variation": answer.total_variation / len(answer.keys) if answer.keys else None,
            }
            for sample, answer in enumerate(answers)
        ]
