"""From a spec's `metrics` to checked scorers, before anything is generated."""

import dataclasses
import functools
import inspect
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from evaluation import bleu, rouge
from flows.folder.models import generator_framing, named_checkpoint
from flows.folder.prompt import Document
from flows.folder.record import Record, Scorer
from flows.scorers import scoring_spec as entries
from flows.scorers.making import model_signature, new_scorer, resolve_entry
from flows.scorers.score_metrics import references_for
from flows.spec import plugins
from flows.spec.loading import checked
from flows.storage import read_user_file
from wmcore.errors import InputError
from wmcore.settings import unknown

METRIC_GROUP = "wmeval.metrics"
_COLUMNS = {
    "rouge": ["rouge1", "rouge2", "rougeL", "rougeLsum"],
    "bertscore": ["bertscore_precision", "bertscore_recall", "bertscore_f1"],
    "length": ["length", "empty"],
}
_NEED_REFERENCES = ("rouge", "bleu", "chrf", "bertscore")


def metric_scorers(record: Record, prompts: pa.Table) -> list[Scorer]:
    """The spec's metrics, with length and variety, which every run has."""
    listed = list(record.spec.metrics)
    if not any(entry.get("name") == "length" for entry in listed):
        listed.append({"name": "length"})
    references = [d.references for d in map(Document.from_row, prompts.to_pylist()) if d.references]
    scorers = []
    for number, entry in enumerate(listed):
        build = functools.partial(_metric, references=references)
        scorers.append(resolve_entry(record, f"metrics.{number}", entry, list(record.arms), build))
    columns = Counter(
        ["prompt_id", "sample", "self_bleu", *(c for s in scorers for c in s.settings["columns"].values())]
    )
    if twice := [column for column, count in columns.items() if count > 1]:
        raise InputError(f"metrics: there would be two columns named {twice[0]}; give one of them a `label`")
    if twice := [label for label, count in Counter(s.label for s in scorers).items() if count > 1]:
        raise InputError(f"metrics: two are named {twice[0]}; give one of them another `label`")
    wanted = record.spec.report.metric
    if wanted != "perplexity" and wanted not in columns:
        raise InputError(f"report.metric: {unknown('metric', wanted, list(columns)[3:])}")
    signature = f"self-bleu {bleu.signature('bleu', '13a').replace('13a', 'by script')}"
    return [*scorers, new_scorer("variety", "variety", signature, list(record.arms), tokenize="auto")]


def _metric(record: Record, entry: Mapping[str, Any], where: str, references: list[Sequence[str]]) -> Scorer:
    name = checked(entries.Metric, {key: entry[key] for key in entry.keys() & {"name", "label"}}, where).name
    settings: dict[str, Any] = {}
    if name not in entries.METRICS:
        signature, settings = _own_metric(record, name, entry)
        label = entry.get("label") or plugins.short_name(name)
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", label, re.ASCII):
            raise InputError(f"{label!r} cannot name a metric; give it a `label`")
        return new_scorer("metric", label, signature, [], name="own", columns={"value": label}, **settings)

    metric = checked(entries.METRICS[name], entry, where)
    if name in _NEED_REFERENCES and not references:
        raise InputError(
            f"{name} needs references: set data.reference, or data.prompt_tokens for a continuation"
        )
    if isinstance(metric, entries.Perplexity):
        signature, settings = _perplexity(record, metric)
    elif isinstance(metric, entries.BertScore):
        signature, settings = _bertscore(record, metric)
    elif isinstance(metric, entries.Rouge):
        signature, settings = f"{rouge.signature(metric.stem)}|lsum", {"stem": metric.stem}
    elif name in ("bleu", "chrf"):
        tokenize = getattr(metric, "tokenize", "13a")
        tokenize = (
            bleu.choose_tokenizer([texts[0] for texts in references]) if tokenize == "auto" else tokenize
        )
        bleu.check_tokenizer(tokenize)
        counts = set(map(len, references))
        count = counts.pop() if len(counts) == 1 else None
        signature, settings = bleu.signature(name, tokenize, count), {"tokenize": tokenize}  # type: ignore[arg-type]
    else:
        has_tokens = record.spec.model or (record.imported and "token_ids" in record.imported.columns)
        signature = "tokens" if has_tokens else "words by script"
    given = _COLUMNS.get(name, [name])
    renamed = [f"{metric.label}_{column}" if len(given) > 1 else metric.label for column in given]
    names = dict(zip(given, given if metric.label in (None, name) else renamed, strict=True))
    return new_scorer("metric", metric.label or name, signature, [], name=name, columns=names, **settings)


def _perplexity(record: Record, metric: entries.Perplexity) -> tuple[str, dict[str, Any]]:
    if metric.model is None and not record.imported:
        return "recorded while sampling, under the full softmax, without the end token", {}
    if metric.model is None and record.imported and "perplexity" in record.imported.columns:
        return "imported", {}
    from actors.prompting import Prompter

    checkpoint = named_checkpoint(record, metric.model, metric.revision)
    # The judge gets the task as the generator got it, as far as its own tokenizer allows.
    task, tokenizer = generator_framing(record), checkpoint.tokenizer()
    framing = dataclasses.replace(task, chat=task.chat and bool(tokenizer.chat_template))
    if not hasattr(tokenizer, "src_lang"):
        framing = dataclasses.replace(framing, source_language=None, target_language=None)
    Prompter(checkpoint, framing)
    settings: dict[str, Any] = {
        "checkpoint": dataclasses.asdict(checkpoint),
        "framing": dataclasses.asdict(framing),
        "dtype": metric.dtype,
    }
    return f"judge {model_signature(settings['checkpoint'])}|dtype:{metric.dtype}", settings


def _bertscore(record: Record, metric: entries.BertScore) -> tuple[str, dict[str, Any]]:
    from actors import bertscore

    demo = record.spec.model and record.spec.model.name.startswith("demo:")
    usual = "FacebookAI/roberta-large" if metric.lang == "en" else "google-bert/bert-base-multilingual-cased"
    checkpoint = named_checkpoint(record, metric.model or ("demo:minilm" if demo else usual), metric.revision)
    baseline = read_user_file(metric.baseline).decode("utf-8-sig", "replace") if metric.baseline else None
    rescale = baseline is not None if metric.rescale is None else metric.rescale
    checkpoint.tokenizer()
    found = bertscore.resolve(
        checkpoint.name, str(checkpoint.folder()), metric.layers, rescale, metric.lang, baseline
    )
    settings = {"checkpoint": dataclasses.asdict(checkpoint), "bertscore": dataclasses.asdict(found)}
    return f"{found.signature}|revision:{checkpoint.revision[:12]}", settings


def _own_metric(record: Record, name: str, entry: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    if ":" not in name and name not in (installed := plugins.installed(METRIC_GROUP)):
        raise unknown("metric", name, [*entries.METRICS, *installed])
    function = plugins.load(name, METRIC_GROUP, record.spec_folder)
    options = {key: value for key, value in entry.items() if key not in ("name", "label")}
    try:
        inspect.signature(function).bind(
            "text", "reference", "prompt", **options, **references_for(function, [])
        )
    except TypeError as error:
        raise InputError(
            f"{name} must take (text, reference, prompt) and the entry's other keys: {error}"
        ) from None
    signature = f"{name.rpartition(':')[2]}|code:{plugins.code_digest(function)}|{sorted(options.items())}"
    return signature, {"function": name, "options": options}
