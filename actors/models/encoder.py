"""Loading a text encoder."""

from typing import Any

import torch
import transformers
from transformers import AutoConfig, AutoModel

from wmcore.errors import InputError

_LENGTH_IF_UNSTATED = 512


def load_encoder(path: str, layers: int | None, what: str) -> Any:
    """The model's first `layers` layers, or all. `what` names its user in errors."""
    config = AutoConfig.from_pretrained(path, trust_remote_code=False)
    config.num_hidden_layers = config.num_hidden_layers if layers is None else layers
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()  # it would list every weight of the dropped layers
    try:
        model, report = AutoModel.from_pretrained(
            path,
            config=config,
            dtype=torch.float32,
            output_loading_info=True,
            trust_remote_code=False,
            use_kernels=False,
        )
    except OSError as error:
        raise InputError(f"The {what} `model` {path!r} cannot be loaded: {error}") from None
    finally:
        transformers.logging.set_verbosity(verbosity)
    # transformers would fill these at random.
    if missing := sorted(
        key for key in report["missing_keys"] if not key.startswith(("pooler.", "decoder."))
    ):
        raise InputError(f"The {what} `model` {path!r} lacks weights, such as {missing[0]}.")
    return (model.encoder if hasattr(model, "decoder") else model).eval()


def max_length(model: Any, stated: int) -> int:
    positions = getattr(model.config, "max_position_embeddings", 0)
    table = getattr(getattr(model, "embeddings", None), "position_embeddings", None)
    if (reserved := getattr(table, "padding_idx", None)) is not None:
        positions -= reserved + 1  # RoBERTa counts positions from after its padding index
    # A tokenizer with no maximum states 1e30, and a model with none 0 or -1.
    return min((limit for limit in (stated, positions) if 0 < limit < 10**9), default=_LENGTH_IF_UNSTATED)
