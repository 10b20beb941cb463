"""From a spec and a record to what `actors` takes."""

from typing import Any

from actors.checkpoint import Checkpoint
from actors.settings import Framing, Sampling
from flows.record import Record
from flows.spec import Spec
from wmcore.errors import InputError


def framing_of(spec: Spec) -> Framing:
    model, data = spec.model, spec.data
    languages = (model.source_language, model.target_language) if model else (None, None)
    return Framing(data.template if data else None, data.chat if data else False, *languages)


def sampling_of(spec: Spec) -> Sampling:
    return Sampling(**spec.sampling.model_dump(exclude={"samples"}))


def generator_checkpoint(record: Record) -> Checkpoint:
    """Touches no file: a folder can be scored where its model is not."""
    if not (record.spec.model and record.model_revision):
        raise InputError("this needs the generating model, and the generations were imported without --model")
    return Checkpoint(record.spec.model.name, record.model_revision, record.model_on_hub)


def named_checkpoint(record: Record, name: str | None, revision: str | None) -> Checkpoint:
    """A scorer's model, by default the generating one."""
    if name is None or (record.spec.model and name == record.spec.model.name and revision is None):
        return generator_checkpoint(record)
    return Checkpoint.find(name, revision)


def still_the_same(stored: dict[str, Any]) -> Checkpoint:
    """A scorer's stored checkpoint, refused if its files have changed under the same name."""
    checkpoint = Checkpoint(**stored)
    if not checkpoint.on_hub and Checkpoint.find(checkpoint.name) != checkpoint:
        raise InputError(
            f"the files of the model {checkpoint.name} are not those that this folder was made with"
        )
    return checkpoint
