"""The models, framing and watermarks that a run's record describes."""

import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from actors.models.checkpoint import Checkpoint
from actors.settings import Framing, Sampling
from flows.folder.record import Record
from flows.spec import arms
from flows.spec.secret import fingerprint, read_secret
from flows.spec.sections import Data, Spec
from wmcore import Watermark
from wmcore.errors import InputError


def framing_of(spec: Spec, conversations: bool, date: str | None) -> Framing:
    model, data = spec.model, spec.data or Data(source="")
    return Framing(
        template=data.template,
        chat=data.chat or conversations or bool(data.system or data.chat_options),
        source_language=model.source_language if model else None,
        target_language=model.target_language if model else None,
        system=data.system,
        chat_options=data.chat_options,
        date=date,
        placeholder=data.placeholder,
    )


def generator_framing(record: Record) -> Framing:
    return framing_of(record.spec, record.conversations, record.created)


def sampling_of(spec: Spec) -> Sampling:
    return Sampling(**spec.sampling.model_dump(exclude={"samples", "stop"}))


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


def unchanged(checkpoint: Checkpoint) -> Checkpoint:
    """Refused if this node holds other files under the checkpoint's name."""
    if checkpoint.on_hub:
        return checkpoint
    checkpoint.folder()
    if Checkpoint.find(checkpoint.name) != checkpoint:
        raise InputError(
            f"the files of the model {checkpoint.name} on {socket.gethostname()} are not those that this "
            "folder was made with"
        )
    return checkpoint


def model_signature(checkpoint: Checkpoint) -> str:
    """Free of local paths, so that scores outlive a move."""
    return f"{Path(checkpoint.name).name}@{checkpoint.revision[:12]}"


def load_judge(checkpoint: Checkpoint, framing: Framing, dtype: str, gpus: float) -> Any:
    from actors.judge import Judge  # Slow to import, and only workers need it.
    from actors.models.prompting import Prompter

    return Judge(checkpoint.model(dtype, gpus), Prompter(checkpoint, framing))


def watermarks(record: Record, names: Sequence[str] | None = None) -> dict[str, Watermark]:
    """Generation and detection both build their watermarks here, from the record."""
    settings = {
        name: arm.watermark
        for name, arm in record.arms.items()
        if arm.watermark and name in (names or [name])
    }
    if not settings:
        return {}
    secret = read_secret(record.spec)
    if fingerprint(secret) != record.secret_fingerprint:
        raise InputError(
            f"secret: this is not the folder's secret, whose fingerprint is {record.secret_fingerprint}"
        )
    return {name: arms.watermark(values, record.spec_folder, secret) for name, values in settings.items()}
