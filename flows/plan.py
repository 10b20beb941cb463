"""Everything about a run that can be checked without weights or Ray."""

import hashlib
import math
import uuid
from dataclasses import dataclass

import pyarrow as pa

from actors.checkpoint import Checkpoint
from actors.prompting import Prompter
from flows import arms
from flows.models import framing_of
from flows.prompts import build_prompts
from flows.record import Layout, Record, digest, package_versions
from flows.resources import check_resources
from flows.secret import fingerprint, read_secret
from flows.spec import Spec
from wmcore.errors import InputError

MOST_ROWS = 10**9


@dataclass(frozen=True)
class Plan:
    record: Record  # as for a new folder, but with no scorers and a provisional layout
    prompts: pa.Table
    prompter: Prompter


def plan_run(spec: Spec, spec_folder: str, stored: Record | None = None) -> Plan:
    if spec.model is None or spec.data is None:
        raise InputError(
            f"{'data' if spec.model else 'model'}: a spec needs this section; `wmeval init` writes an example"
        )
    check_resources(spec.resources)
    named_arms, secret = arms.expand(spec.watermarks, spec_folder), read_secret(spec)
    checkpoint = Checkpoint.find(spec.model.name, spec.model.revision or _pinned(spec, stored))
    prompter = Prompter(checkpoint, framing_of(spec))
    prompts, notes = build_prompts(spec.data, prompter, spec.sampling.max_new_tokens, spec.seed)
    if (rows := len(prompts) * len(named_arms) * spec.sampling.samples) > MOST_ROWS:
        raise InputError(f"prompts × arms × samples is {rows:,}, above the limit of {MOST_ROWS:,}")
    record = Record(
        generation_id=uuid.uuid4().hex,
        spec=spec,
        spec_folder=spec_folder,
        arms=named_arms,
        layout=Layout.of(len(prompts), 1, spec.sampling.samples),
        prompts_digest=prompts_digest(prompts),
        model_revision=checkpoint.revision,
        model_on_hub=checkpoint.on_hub,
        secret_fingerprint=fingerprint(secret),
        packages=package_versions(),
        notes=notes,
    )
    return Plan(record, prompts, prompter)


def prompts_digest(prompts: pa.Table) -> str:
    """Of the tokens too, so that a tokenizer or chat template that now acts otherwise is noticed."""
    total = hashlib.sha256()
    for batch in prompts.to_batches(1000):
        for row in batch.to_pylist():
            total.update(digest(row).encode())
    return total.hexdigest()


def shard_layout(record: Record, gpus: bool, replicas: int) -> Layout:
    """By default a shard fills one batch, but no replica is left without a shard."""
    spec, prompts = record.spec, record.layout.prompts
    per_shard = spec.resources.prompts_per_shard
    if per_shard == "auto":
        filling = (4096 if gpus else 512) // (len(record.arms) * spec.sampling.samples)
        per_shard = max(1, min(filling, math.ceil(prompts / replicas)))
    return Layout.of(prompts, per_shard, spec.sampling.samples)


def _pinned(spec: Spec, stored: Record | None) -> str | None:
    """A resumed run keeps the hub commit that it began with, though the branch may have moved on."""
    same = (
        stored
        and stored.model_on_hub
        and stored.spec.model
        and spec.model
        and stored.spec.model.name == spec.model.name
    )
    return stored.model_revision if stored and same else None
