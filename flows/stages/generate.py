"""The generation stage: which shards each job makes, and the replica's side of making them."""

import functools
import math
import socket
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from actors.backends.interface import Backend, Order, Reply
from flows.cluster.jobs import Job
from flows.cluster.worker import working_on
from flows.digests import seed_for
from flows.folder import schemas
from flows.folder.files import EXACT_TEXT, Folder, shard_name
from flows.folder.inventory import Inventory
from flows.folder.prompt import Prompt
from flows.folder.record import Record, package_versions
from flows.log import warn
from flows.stages.backends import generator_pool, request_of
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
    pool = generator_pool(folder)
    requests = {arm: request_of(record, arm) for arm in record.arms}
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
            functools.partial(
                _make, folder=folder, shards=group, marks={} if record.served else marks, requests=requests
            ),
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
    record.dtype = record.dtype or replica["dtype"] or None
    record.replicas.append(replica | {"batch_rows": result.batch_rows})
    folder.save_record()


def order_for(
    record: Record,
    arm: str,
    prompt: Prompt,
    samples: range,
    mark: Watermark | None,
    request: Mapping[str, Any],
) -> Order:
    seed = record.spec.seed
    if record.served:
        # A server counts up from a request's seed. Starts this far apart never meet, and fit in 63 bits.
        seeds = [(seed_for(seed, arm, prompt.prompt_id) >> 2) + sample for sample in samples]
    else:
        seeds = [seed_for(seed, arm, prompt.prompt_id, sample) for sample in samples]
    return Order(prompt, prompt.input_ids, seeds, mark, request)


def _make(
    backend: Backend,
    folder: Folder,
    shards: Mapping[int, list[str]],
    marks: Mapping[str, Watermark],
    requests: Mapping[str, Mapping[str, Any]],
) -> Generated:
    record, samples = folder.record, range(folder.record.spec.sampling.samples)
    prompts = {shard: list(map(Prompt.from_row, folder.prompts([shard]).to_pylist())) for shard in shards}
    orders = [
        order_for(record, arm, prompt, samples, marks.get(arm), requests[arm])
        for shard, arms in shards.items()
        for arm in arms
        for prompt in prompts[shard]
    ]
    with working_on(*(prompt.prompt_id for shard in shards for prompt in prompts[shard])):
        answered = backend.answer(orders)
    packages = ", ".join(f"{name} {version}" for name, version in package_versions().items())
    replica, replies = (
        {"node": socket.gethostname(), **backend.description, "packages": packages},
        iter(answered),
    )
    for shard, arms in shards.items():
        for arm in arms:
            rows = [
                row
                for prompt in prompts[shard]
                for row in _rows(prompt.prompt_id, next(replies), marks.get(arm))
            ]
            table = pa.Table.from_pylist(rows, schemas.GENERATIONS)
            folder.write(shard_name(arm, shard), table, arm, **replica, **EXACT_TEXT)
    tokens = sum(len(reply.token_ids or reply.log_probabilities or ()) for part in answered for reply in part)
    return Generated(tokens, replica, backend.batch_rows)


def _rows(prompt_id: int, replies: list[Reply], mark: Watermark | None) -> Iterator[dict[str, Any]]:
    users = Counter(key for reply in replies if reply.steps for key in set(reply.steps.keys))
    for sample, reply in enumerate(replies):
        row = {"prompt_id": prompt_id, "sample": sample, **vars(reply)}
        if reply.log_probabilities:
            row["perplexity"] = math.exp(-sum(reply.log_probabilities) / len(reply.log_probabilities))
        if steps := reply.steps:
            row["watermarked_steps"] = count = steps.watermarked_steps
            row["total_variation"] = steps.total_variation / count if count else None
            if not mark or mark.traits.gives_keys:
                row["collided_steps"] = sum(users[key] > 1 for key in steps.keys)
        yield row
