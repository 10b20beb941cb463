"""A model's files, from a hub or from its cache."""

import json
from pathlib import Path

from wmcore.errors import InputError

DESCRIPTION_FILES = ["*.json", "*.txt", "*.model", "*.jinja", "*.spm", "*.tiktoken"]
WEIGHT_FILES = ["*.safetensors", "pytorch_model*.bin"]
VOCABULARY_FILES = ["tokenizer.json", "vocab.*", "*.model", "*.spm"]


def hub_snapshot(name: str, revision: str | None, weights: bool) -> Path:
    """The model's folder in the hub cache. The hub is asked only while the cached copy is incomplete."""
    from huggingface_hub import snapshot_download, try_to_load_from_cache

    cached = try_to_load_from_cache(name, "config.json", revision=revision)
    if isinstance(cached, str):
        folder = Path(cached).parent
        if holds(folder, VOCABULARY_FILES) and _holds_weights(folder):
            return folder
    try:
        folder = Path(snapshot_download(name, revision=revision, allow_patterns=DESCRIPTION_FILES))
        for glob in WEIGHT_FILES if weights else []:
            if not _holds_weights(folder):
                snapshot_download(name, revision=folder.name, allow_patterns=[glob])
    except Exception as error:  # The hub's client raises its HTTP library's errors as well as its own.
        reason = str(error).strip().partition("\n")[0][:300]
        raise InputError(
            f"the model {name} is no local path, and the hub did not give it: {reason}"
        ) from error
    return folder


def holds(folder: Path, globs: list[str]) -> bool:
    return any(any(folder.glob(glob)) for glob in globs)


def _holds_weights(folder: Path) -> bool:
    for index in folder.glob("*.index.json"):
        if all(
            (folder / name).exists() for name in set(json.loads(index.read_text())["weight_map"].values())
        ):
            return True
    return holds(folder, ["model.safetensors", "pytorch_model.bin"])
