"""`run.json`: what a run folder holds, and how it was made."""

import hashlib
import json
import math
from importlib.metadata import version
from typing import Any, Literal

from pydantic import BaseModel

from evaluation.records import BASELINE as BASELINE
from evaluation.records import FLOOR as FLOOR
from flows.spec.sections import Spec

FORMAT_VERSION = 1
_BLOCK_ROWS = 2000  # per arm
_PACKAGES = (
    "wmeval",
    "torch",
    "transformers",
    "tokenizers",
    "ray",
    "pyarrow",
    "mlflow",
    "sacrebleu",
    "bert-score",
)


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def seed_for(*parts: int | str) -> int:
    """A 64-bit seed that depends on `parts` alone."""
    return int(digest(*parts)[:16], 16)


def package_versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES}


class Arm(BaseModel, frozen=True):
    # None for an unwatermarked arm, and for an imported one whose watermark is not named.
    watermark: dict[str, Any] | None = None
    code: str | None = None  # the digest of a researcher's own rule

    @property
    def identity(self) -> dict[str, Any]:
        """The settings, with a researcher's rule known by its code and not by where that lies."""
        if self.code and self.watermark:
            return {
                **self.watermark,
                "rule": f"{self.watermark['rule'].rpartition(':')[2]} with code {self.code}",
            }
        return self.watermark or {}


class Scorer(BaseModel, frozen=True):
    """One folder under `scores/`. `id` changes with anything that changes the scores."""

    id: str
    kind: Literal["metric", "variety", "texts", "attack", "detector", "calibration", "examples"]
    label: str
    signature: str
    arms: list[str]
    settings: dict[str, Any] = {}
    # For a detector: the id of the attack whose texts it reads.
    reads: str | None = None

    @property
    def corpus_column(self) -> str | None:
        """Where BLEU and chrF, under their own names, keep the counts that add up to a corpus score."""
        has_counts = self.label in ("bleu", "chrf") and self.settings.get("name") == self.label
        return f"{self.label}_statistics" if has_counts else None


class Layout(BaseModel, frozen=True):
    """Prompts fall into shards of generations, and shards into blocks, each scored into one file per arm."""

    prompts: int
    prompts_per_shard: int
    shards_per_block: int

    @classmethod
    def of(cls, prompts: int, prompts_per_shard: int, samples: int) -> "Layout":
        """Blocks large enough to keep files few, and still several, so that scoring can start early."""
        by_size, by_count = (
            _BLOCK_ROWS // (prompts_per_shard * samples),
            math.ceil(prompts / prompts_per_shard / 4),
        )
        return cls(
            prompts=prompts,
            prompts_per_shard=prompts_per_shard,
            shards_per_block=max(1, min(by_size, by_count)),
        )

    @property
    def shards(self) -> int:
        return math.ceil(self.prompts / self.prompts_per_shard)

    @property
    def blocks(self) -> int:
        return math.ceil(self.shards / self.shards_per_block)

    def prompts_of(self, shard: int) -> range:
        """Rows of prompts.parquet."""
        return range(self.prompts)[shard * self.prompts_per_shard : (shard + 1) * self.prompts_per_shard]

    def shards_of(self, block: int) -> range:
        return range(self.shards)[block * self.shards_per_block : (block + 1) * self.shards_per_block]


class Imported(BaseModel, frozen=True):
    digest: str
    columns: list[str]  # which of perplexity, token_ids and score the file brought
    score_kind: str | None = None


class Record(BaseModel):
    format_version: int = FORMAT_VERSION
    generation_id: str
    spec: Spec
    spec_folder: str
    arms: dict[str, Arm]
    layout: Layout
    prompts_digest: str
    model_revision: str | None = None
    model_on_hub: bool = False
    # Folders made before this was recorded leave it None, and it is then told from their tokenizer.
    encoder_decoder: bool | None = None
    data_commit: str | None = None  # of a hub data set
    conversations: bool = False  # Whether any prompt is a list of messages.
    created: str | None = None  # The local time, which chat templates are given as the present.
    secret_fingerprint: str
    packages: dict[str, str]
    imported: Imported | None = None
    # What `model.dtype` came to on the first replica; later ones are held to it.
    dtype: str | None = None
    # Each kind of replica that wrote shards: its decode path, device and node.
    replicas: list[dict[str, Any]] = []
    notes: list[str] = []
    scorers: list[Scorer] = []

    def stamp(self, arm: str) -> str:
        """Written into each of the arm's files, so that one from another run is never taken for its own."""
        return digest(self.generation_id, arm, self.arms[arm].identity)[:16]

    @property
    def scoring_id(self) -> str:
        return digest(list(self.arms), [s.id for s in self.scorers], self.spec.report.model_dump())[:16]
