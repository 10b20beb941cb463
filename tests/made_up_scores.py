"""Scores with a known truth, shaped like those of a real run."""

import numpy as np
import pandas as pd
from scipy import special

from evaluation.records import ArmScores, Detections, Summary
from evaluation.statistics import summarize_arm


def frame(**columns):
    """Per-row scores from arrays of [prompts, samples]."""
    columns = {name: np.asarray(values) for name, values in columns.items()}
    prompt, sample = np.indices(next(iter(columns.values())).shape)
    flat = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({"prompt_id": prompt.ravel(), "sample": sample.ravel(), **flat})


def log10_p(z):
    return special.log_ndtr(-z) / np.log(10)


def made_up_arm(name, prompts=30, samples=8, bias=0.0, power=None, variety=1.0, attacks=None):
    """`power` is the mean z-score of an untouched text; `attacks` maps a label to the share it changes."""
    rng, shape = np.random.default_rng(list(name.encode())), (prompts, samples)
    typical = np.random.default_rng(0).lognormal(2, 0.3, (prompts, 1))
    perplexity = typical * rng.lognormal(0, 0.2, shape) * np.exp(bias * rng.normal(size=(prompts, 1)))
    tokens = rng.integers(6, 100, shape)
    metrics = frame(
        perplexity=perplexity, rouge1=rng.beta(typical, 20, shape), length=tokens * 1.0, empty=tokens * 0.0
    )
    texts = np.where(rng.random(shape) < variety, np.arange(samples), 0)
    columns = {"text_hash": texts, "self_bleu": 100 - variety * rng.uniform(70, 90, shape)}
    if power is None:
        return ArmScores(name, metrics, frame(**columns))

    columns["watermarked_steps"] = tokens
    columns["collided_steps"] = rng.binomial(tokens, 1 - 0.9 * variety)
    columns["total_variation"] = rng.beta(1 + power, 6, shape)
    strength = power * np.sqrt(tokens / 50) * rng.uniform(0.5, 1.5, (prompts, 1))

    def verdicts(mean, detector):
        z = mean + rng.normal(size=shape)
        return frame(log10_p=log10_p(z - (detector == "hoeffding")), tokens=tokens)

    detections = [
        Detections(detector, label, *(verdicts(z, detector) for z in (strength * (1 - changed) ** 4, 0, 0)))
        for detector in ("exact", "hoeffding")
        for label, changed in {None: 0.0, **(attacks or {})}.items()
    ]
    effects = {}
    for label, changed in (attacks or {}).items():
        share = rng.binomial(tokens, changed) / tokens
        effects[label] = frame(changed=share, similarity=1 - share)
    calibration = pd.concat([verdicts(0, "exact").assign(secret=secret) for secret in range(21)])
    return ArmScores(
        name, metrics, frame(**columns), detections=detections, attacks=effects, calibration=calibration
    )


def summary_of(arms):
    """The summary of a run whose arms include `none`."""
    named = {arm.arm: arm for arm in arms}
    parts = [summarize_arm(arm, named["none"], named.get("none-repeat"), seed=0) for arm in arms]
    return Summary(*(pd.concat(getattr(p, name) for p in parts) for name in ("stats", "roc", "quantiles")))
