"""Caching all that a spec takes from a hub or a package index."""

from dataclasses import dataclass
from pathlib import Path

from actors.checkpoint import Checkpoint
from flows.folder.models import generator_checkpoint
from flows.pipeline import scorers_for
from flows.spec.sections import Spec
from flows.stages.hub_data import forget_rows, pinned_commit
from flows.stages.plan import plan_run


@dataclass(frozen=True)
class Fetched:
    models: dict[Checkpoint, Path]
    prompts: int
    data_commit: str | None  # None for prompts that are not from a hub
    notes: list[str]


def fetch_spec(spec: Spec, spec_folder: str, refresh: bool = False) -> Fetched:
    """Checks every stage first, so that a mistake in the spec does not wait for the weights."""
    if refresh and spec.data:
        forget_rows(spec.data)
    # The machine that is online need not have the secret.
    plan = plan_run(spec.model_copy(update={"secret": None}), spec_folder)
    checkpoints = [generator_checkpoint(plan.record)]
    for scorer in scorers_for(plan.record, plan.prompts):
        users = [scorer.settings, *scorer.settings.get("legs", ())]
        checkpoints += [Checkpoint(**user["checkpoint"]) for user in users if "checkpoint" in user]
    models = {checkpoint: checkpoint.folder(weights=True) for checkpoint in checkpoints}
    commit = pinned_commit(spec.data) if spec.data else None
    return Fetched(models, len(plan.prompts), commit, plan.record.notes)
