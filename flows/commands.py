"""The commands that work on Ray. Each returns whether its work is complete."""

import re
from collections.abc import Sequence

from flows import pipeline
from flows.cluster.connect import connect
from flows.cluster.progress import say, warn
from flows.cluster.resources import check_resources, live_nodes
from flows.folder import identity
from flows.folder.files import PROMPTS, TOKENIZER, Folder, in_use, read_record
from flows.spec.loading import changed, load_spec
from flows.spec.secret import fingerprint, read_secret
from flows.storage import Store
from wmcore.errors import InputError


def run(
    spec_name: str, out: str | None = None, changes: Sequence[str] = (), address: str | None = None
) -> bool:
    spec, spec_folder = load_spec(spec_name, changes)
    # Slow to import, and a spec's mistakes need not wait for it.
    from flows.stages.plan import plan_run, shard_layout

    store = Store(out or f"runs/{re.sub(r'[^A-Za-z0-9_-]+', '-', spec.name).strip('-')[:100] or 'run'}")
    say(f"Checking {spec.name}")
    plan = plan_run(spec, spec_folder, read_record(store), store)
    with in_use(store):
        stored = read_record(store)
        record = identity.resumed(stored, plan.record, store.location) if stored else plan.record
        record.scorers = pipeline.scorers_for(record, plan.prompts, plan.prompter.codec)
        for note in record.notes:
            warn(note)
        with connect(address) as cluster:
            if not stored:
                reservation = pipeline.reservation_for(record)
                room = reservation.replicas or sum(node.fits(reservation) for node in live_nodes())
                record.layout = shard_layout(record, bool(reservation.gpus), max(1, room))
            folder = Folder(store, record)
            # The record first: it is what marks the other files as ours.
            folder.save_record()
            folder.write(PROMPTS, plan.prompts)
            if not store.names(TOKENIZER) or not record.replicas:
                folder.save_codec(plan.prompter.codec)
            pipeline.fill(folder, cluster, generate=True)
            return pipeline.publish(folder, cluster)[0]


def score(location: str, changes: Sequence[str] = (), address: str | None = None) -> bool:
    with in_use(Folder.open(location).store):
        folder = with_changes(Folder.open(location), changes)
        folder.record.scorers = pipeline.scorers_for(folder.record, folder.prompts(), folder.codec())
        with connect(address) as cluster:
            pipeline.fill(folder, cluster, generate=False)
            return pipeline.publish(folder, cluster)[0]


def report(location: str, address: str | None = None) -> bool:
    """Takes no lock, so that a run can be looked at while it goes on."""
    folder = Folder.open(location)
    with connect(address) as cluster:
        return all(pipeline.publish(folder, cluster))


def with_changes(folder: Folder, changes: Sequence[str]) -> Folder:
    """The folder under a changed spec, which must leave its generations as they are."""
    stored = folder.record
    spec = changed(stored.spec.model_dump(), changes)
    check_resources(spec.resources)
    record = stored.model_copy(update={"spec": spec})
    if spec.secret != stored.spec.secret:
        record.secret_fingerprint = fingerprint(read_secret(spec))
    if spec.model != stored.spec.model:
        from actors.checkpoint import Checkpoint

        found = spec.model and Checkpoint.find(spec.model.name, spec.model.revision or stored.model_revision)
        record.model_revision, record.model_on_hub = (
            (found.revision, found.on_hub) if found else (None, False)
        )
    refused = identity.generation_changes(stored, record)
    refused += [
        f"{name} cannot change"
        for name in ("data", "watermarks")
        if getattr(spec, name) != getattr(stored.spec, name)
    ]
    if refused:
        raise InputError("\n  ".join(["only `wmeval run` generates, so these cannot be set here:", *refused]))
    return Folder(folder.store, record)
