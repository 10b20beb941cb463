"""The scorers that hold a model: what their actors load, and what their jobs run."""

from collections.abc import Callable
from functools import partial
from typing import Any

from actors.checkpoint import Checkpoint, reserved_device
from actors.judge import Judge
from actors.prompting import Prompter
from actors.rewriter import Leg, Rewriter
from actors.settings import Framing, Sampling
from flows.cluster.jobs import Pool
from flows.folder.files import Folder
from flows.folder.models import generator_framing, unchanged
from flows.folder.record import Scorer
from flows.scorers import score_detection, score_metrics
from flows.scorers.score_detection import Marks


def model_runner(
    folder: Folder, scorer: Scorer, marks: Callable[[], Marks]
) -> tuple[Callable[..., None], Pool]:
    settings, spec = scorer.settings, folder.record.spec
    if scorer.kind == "attack":
        legs = [
            Leg(Checkpoint(**leg["checkpoint"]), Framing(**leg["framing"], date=folder.record.created))
            for leg in settings["legs"]
        ]
        sampling = Sampling(settings["max_new_tokens"], temperature=settings["temperature"])
        return score_detection.rewrite_attack, Pool(scorer.label, partial(_rewriter, legs, sampling))
    checkpoint = Checkpoint(**settings["checkpoint"])
    if scorer.kind == "detector":
        assert spec.model
        load = partial(
            _judge, checkpoint, generator_framing(folder.record), folder.record.dtype or spec.model.dtype
        )
        return partial(score_detection.detect_by_likelihood, marks=marks()), Pool(scorer.label, load)
    if settings["name"] == "bertscore":
        return score_metrics.bertscore, Pool(
            scorer.label, partial(_bertscore, checkpoint, settings["bertscore"]), small=True
        )
    load = partial(_judge, checkpoint, Framing(**settings["framing"]), settings["dtype"])
    return score_metrics.judged_perplexity, Pool(scorer.label, load)


def _rewriter(legs: list[Leg], sampling: Sampling, gpus: float) -> Rewriter:
    for leg in legs:
        unchanged(leg.checkpoint)
    return Rewriter(legs, sampling, gpus)


def _judge(checkpoint: Checkpoint, framing: Framing, dtype: str, gpus: float) -> Judge:
    return Judge(unchanged(checkpoint).model(dtype, gpus), Prompter(checkpoint, framing))


def _bertscore(checkpoint: Checkpoint, settings: dict[str, Any], gpus: float) -> Any:
    from actors.bertscore import BertScore, Settings

    return BertScore(
        str(unchanged(checkpoint).folder(weights=True)), Settings(**settings), reserved_device(gpus)
    )
