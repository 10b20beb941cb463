"""The entries of a spec's `metrics`, `detectors` and `attacks`."""

from typing import Annotated, Literal

from pydantic import Field

from flows.spec.sections import Count, Dtype, Section, Template, Text, Tokens

Label = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,47}$")]


class Metric(Section):
    name: str
    label: Label | None = None


class Perplexity(Metric):
    model: Text | None = None
    revision: Text | None = None
    dtype: Dtype = "auto"


class Rouge(Metric):
    stem: bool = True


class Bleu(Metric):
    tokenize: str = "auto"


class BertScore(Metric):
    model: Text | None = None
    revision: Text | None = None
    layers: Annotated[int, Field(ge=0)] | None = None
    rescale: bool | None = None
    lang: str = "en"
    baseline: str | None = None


class Detector(Section):
    name: Literal["exact", "hoeffding", "alignment", "likelihood"]
    source: Literal["text", "ids"] = "text"
    samples: Count | None = None
    resamples: Count | None = None


class Attack(Section):
    kind: str
    label: Label | None = None
    samples: Count | None = None


class Edit(Attack):
    rate: Annotated[float, Field(ge=0, le=1)]


class Crop(Attack):
    tokens: Tokens


class Rewrite(Attack):
    model: Text | None = None
    revision: Text | None = None
    template: Template | None = None
    temperature: Annotated[float, Field(gt=0)] = 0.7
    max_new_tokens: Tokens | None = None


class Paraphrase(Rewrite):
    # A multilingual encoder-decoder needs to be told the text's language.
    language: str | None = None


class Translate(Rewrite):
    via: str = "French"
    language: str = "English"
    back_model: Text | None = None
    back_template: Template | None = None


METRICS: dict[str, type[Metric]] = {
    "perplexity": Perplexity,
    "rouge": Rouge,
    "bleu": Bleu,
    "chrf": Metric,
    "bertscore": BertScore,
    "length": Metric,
}
ATTACKS: dict[str, type[Attack]] = {
    "substitute": Edit,
    "delete": Edit,
    "insert": Edit,
    "crop": Crop,
    "paraphrase": Paraphrase,
    "translate": Translate,
}
