"""Finding a model by name, pinning its revision, and loading its parts.

torch and transformers are imported where they are used: re-scoring often needs a `Checkpoint` and neither.
"""

import hashlib
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from actors.cache import DEMO_MODELS, convert_gguf, fetch_demo, file_digest
from actors.hub import DESCRIPTION_FILES, VOCABULARY_FILES, WEIGHT_FILES, holds, hub_snapshot
from wmcore.errors import InputError


@dataclass(frozen=True)
class Checkpoint:
    """A model at one revision: a hub commit, or the digest of local files. Each node finds its own copy."""

    name: str
    revision: str
    on_hub: bool = field(default=False, compare=False)

    @classmethod
    def find(cls, name: str, revision: str | None = None) -> "Checkpoint":
        path = Path(name)
        if name.startswith("demo:"):
            if name not in DEMO_MODELS:
                raise InputError(f"no demo model {name!r}; there are {', '.join(DEMO_MODELS)}")
            return cls(name, DEMO_MODELS[name].sha256)
        if path.is_file():
            if path.suffix.lower() != ".gguf":
                raise InputError(f"the model {name} is a file but not a .gguf one; name the model's folder")
            return cls(name, file_digest(path))
        if path.is_dir():
            files = sorted({file for glob in DESCRIPTION_FILES + WEIGHT_FILES for file in path.glob(glob)})
            listing = json.dumps([(file.name, file_digest(file)) for file in files])
            return cls(name, hashlib.sha256(listing.encode()).hexdigest())
        if name.lower().endswith(".gguf") or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name):
            raise InputError(f"the model {name} does not exist")
        return cls(name, hub_snapshot(name, revision, weights=False).name, on_hub=True)

    def folder(self, weights: bool = False) -> Path:
        if self.on_hub:
            return hub_snapshot(self.name, self.revision, weights)
        path = fetch_demo(DEMO_MODELS[self.name]) if self.name in DEMO_MODELS else Path(self.name)
        if not path.exists():
            raise InputError(f"the model {self.name} is not on this node; every worker must see that path")
        return convert_gguf(path, self.revision, weights) if path.is_file() else path

    def config(self) -> Any:
        from transformers import AutoConfig

        return self._load(AutoConfig, "configuration")

    def generation_config(self) -> Any:
        from transformers import GenerationConfig

        # Older checkpoints keep their special tokens in config.json alone.
        own = self.folder() / "generation_config.json"
        return GenerationConfig.from_pretrained(own.parent, own.name if own.exists() else "config.json")

    def tokenizer(self) -> Any:
        from transformers import AutoTokenizer

        # Without its files transformers makes an empty tokenizer rather than fail.
        if not holds(self.folder(), VOCABULARY_FILES):
            raise InputError(f"the model {self.name} has no tokenizer files")
        return self._load(AutoTokenizer, "tokenizer")

    def model(self, dtype: str = "auto", gpus: float = 0) -> Any:
        """The model in eval mode, on the GPUs that this process reserved or else on the CPU."""
        import torch

        config, device = self.config(), reserved_device(gpus)
        if dtype == "auto":
            dtype = "float32" if device == "cpu" else "bfloat16"
        options: dict[str, Any] = {"dtype": getattr(torch, dtype)}
        if device != "cpu":
            options["device_map"] = "auto" if gpus > 1 else device
        if getattr(config, "attn_logit_softcapping", None):
            options["attn_implementation"] = "eager"  # The fused kernels ignore the cap.
        model, report = self._load(model_class(config), "weights", output_loading_info=True, **options)
        if missing := sorted(report["missing_keys"]):
            raise InputError(f"the model {self.name} lacks weights that would be left random: {missing[:3]}")
        return model.eval().requires_grad_(False)

    def _load(self, loader: Any, part: str, **options: Any) -> Any:
        try:
            return loader.from_pretrained(self.folder(weights=part == "weights"), **options)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"cannot load the {part} of {self.name}: {str(error)[:400]}") from error


def reserved_device(gpus: float) -> str:
    import torch

    # Ray shows a process only the GPUs that it reserved, so the first is always ours.
    return "cuda:0" if gpus and torch.cuda.is_available() else "cpu"


def model_class(config: Any) -> Any:
    from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM

    return AutoModelForSeq2SeqLM if config.is_encoder_decoder else AutoModelForCausalLM
