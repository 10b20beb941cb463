"""From a spec's `attacks`, `detectors` and `calibration` to checked scorers, before anything is generated."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from actors.settings import Framing
from flows.cluster.progress import warn
from flows.folder.models import generator_checkpoint, named_checkpoint
from flows.folder.record import BASELINE, FLOOR, Record, Scorer, digest
from flows.scorers import scoring_spec as entries
from flows.scorers.making import model_signature, new_scorer, resolve_entry
from flows.spec import arms as arm_settings
from flows.spec import plugins
from flows.spec.loading import MOST_GRID_POINTS, checked, grid
from flows.spec.secret import fingerprint, read_secret
from wmcore import Watermark
from wmcore.errors import InputError
from wmcore.settings import unknown

_PARAPHRASE = (
    "Rewrite this text in other words, keeping its meaning. Reply with the rewritten text alone.\n\n{input}"
)
_LEG_FRAMING = ("template", "chat", "source_language", "target_language")
_TRANSLATE = "Translate this text from {source} into {target}. Reply with the translation alone.\n\n{input}"


def detection_scorers(record: Record) -> list[Scorer]:
    """Needs no secret: the folder has only one, which its record pins."""
    marks = {
        name: arm_settings.watermark(arm.watermark, record.spec_folder)
        for name, arm in record.arms.items()
        if arm.watermark
    }
    edited = _edited_rules(record, marks)
    attacks = _attacks(record, [BASELINE, *marks])
    scorers = list(attacks)
    for number, entry in enumerate(record.spec.detectors):
        detector = _detector(record, checked(entries.Detector, entry, f"detectors.{number}"), marks, edited)
        if detector.label in (earlier.label for earlier in scorers if earlier.kind == "detector"):
            raise InputError(f"detectors: {detector.label} is listed twice")
        if detector.arms:
            scorers.append(detector)
            # An attack yields text, so the stored ids have nothing to say about it.
            for attack in attacks if detector.settings["source"] == "text" else ():
                scorers.append(
                    detector.model_copy(update={"id": f"{detector.id}--{attack.id}", "reads": attack.id})
                )
    if record.imported and record.imported.score_kind:
        others = [name for name in record.arms if name not in (BASELINE, FLOOR)]
        scorers.append(
            new_scorer("detector", "imported", record.imported.score_kind, others, name="imported")
        )
    calibration = record.spec.calibration
    if marks and calibration.secrets:
        signature = f"exact|secrets:{calibration.secrets}|samples:{calibration.samples}{edited}"
        scorers.append(
            new_scorer("calibration", "calibration", signature, list(marks), **calibration.model_dump())
        )
    shown = [name for name in record.arms if name != FLOOR]
    return [
        *scorers,
        *_texts(record, bool(marks), edited),
        new_scorer("examples", "examples", f"first prompt{edited}", shown),
    ]


def _texts(record: Record, marked: bool, edited: str) -> Iterator[Scorer]:
    """Without the secret, what tokenizing again costs the detector is left out, and the rest still runs."""
    try:
        detect = marked and fingerprint(read_secret(record.spec)) == record.secret_fingerprint
    except InputError:
        detect = any(scorer.kind == "texts" and scorer.settings["detect"] for scorer in record.scorers)
    signature = f"round trip and reasoning{'|exact on ids' if detect else ''}{edited}"
    yield new_scorer("texts", "texts", signature, list(record.arms), detect=detect)


def _edited_rules(record: Record, marks: Mapping[str, Watermark]) -> str:
    """A part for signatures, if a researcher's rule has been edited since it generated."""
    codes = {name: plugins.code_digest(type(marks[name].rule)) for name in marks if record.arms[name].code}
    edited = {name: code for name, code in codes.items() if code != record.arms[name].code}
    if edited:
        warn(
            f"the rule of {', '.join(edited)} has been edited since it generated; detection uses the new code"
        )
    return f"|edited rules:{digest(edited)[:12]}" if edited else ""


def _detector(
    record: Record, detector: entries.Detector, marks: Mapping[str, Watermark], edited: str
) -> Scorer:
    arms = [name for name, mark in marks.items() if detector.name in mark.detectors]
    if marks and not arms:
        need = (
            "keys: fixed"
            if detector.name == "alignment"
            else "a distortion-free rule that gives its distribution"
        )
        raise InputError(f"detectors: {detector.name} fits no arm; it needs {need}")
    if detector.resamples and detector.name != "alignment":
        raise InputError("detectors: only alignment takes resamples")
    if detector.source == "ids" and record.imported and "token_ids" not in record.imported.columns:
        raise InputError("detectors: `source: ids` needs token ids, and none were imported")
    settings = detector.model_dump()
    signature = "|".join(f"{key}:{value}" for key, value in settings.items() if value is not None) + edited
    if detector.name == "likelihood" and arms:
        settings["checkpoint"] = dataclasses.asdict(generator_checkpoint(record))
    label = detector.name if detector.source == "text" else f"{detector.name}-ids"
    return new_scorer("detector", label, signature, arms, **settings)


def _attacks(record: Record, arms: list[str]) -> list[Scorer]:
    scorers: dict[str, Scorer] = {}
    for number, entry in enumerate(record.spec.attacks):
        where = f"attacks.{number}"
        for point in grid(entry, where):
            scorer = resolve_entry(record, where, point, arms, _attack)
            if scorer.label in scorers:
                raise InputError(
                    f"{where}: there is already an attack named {scorer.label}; give this one a `label`"
                )
            scorers[scorer.label] = scorer
        if len(scorers) > MOST_GRID_POINTS:
            raise InputError(f"attacks: more than the limit of {MOST_GRID_POINTS:,}")
    return list(scorers.values())


def _attack(record: Record, entry: Mapping[str, Any], where: str) -> Scorer:
    kind = entry.get("kind")
    if not isinstance(kind, str) or kind not in entries.ATTACKS:
        raise unknown("kind", kind, entries.ATTACKS)
    generator_checkpoint(record)  # Attacks are measured in the generating model's tokens.
    attack = checked(entries.ATTACKS[kind], entry, where)
    settings: dict[str, Any] = {"name": kind, "samples": attack.samples, "strength": None}
    if isinstance(attack, entries.Rewrite):
        legs = _legs(record, attack)
        # Room for a text that grows, as a translation does.
        new_tokens = attack.max_new_tokens or record.spec.sampling.max_new_tokens * 3 // 2
        for leg in legs:
            leg.pop("prompter").input_limit(new_tokens)
        settings |= {"legs": legs, "temperature": attack.temperature, "max_new_tokens": new_tokens}
        models = ",".join(model_signature(leg["checkpoint"]) for leg in legs)
        framing = digest([leg["framing"] for leg in legs])[:8]
        label, signature = (
            kind,
            f"{kind} by {models}|prompt:{framing}|temperature:{attack.temperature}|tokens:{new_tokens}",
        )
    else:
        settings["strength"] = attack.rate if isinstance(attack, entries.Edit) else entry["tokens"]
        label = signature = f"{kind}-{str(settings['strength']).removesuffix('.0')}"
    signature += f"|samples:{attack.samples}" if attack.samples else ""
    return new_scorer("attack", attack.label or label, signature, [], **settings)


def _legs(record: Record, attack: entries.Rewrite) -> list[dict[str, Any]]:
    if isinstance(attack, entries.Paraphrase):
        return [
            _leg(
                record,
                attack.model,
                attack.revision,
                attack.template,
                _PARAPHRASE,
                attack.language,
                attack.language,
            )
        ]
    assert isinstance(attack, entries.Translate)
    there = _leg(
        record, attack.model, attack.revision, attack.template, _TRANSLATE, attack.language, attack.via
    )
    instructed = there["framing"]["template"] or there["framing"]["target_language"]
    if not attack.back_model and (not instructed or (attack.template and not attack.back_template)):
        raise InputError(
            "translate cannot tell this model to go back: give back_model, or template and back_template"
        )
    model, revision = (attack.back_model, None) if attack.back_model else (attack.model, attack.revision)
    return [
        there,
        _leg(record, model, revision, attack.back_template, _TRANSLATE, attack.via, attack.language),
    ]


def _leg(
    record: Record,
    model: str | None,
    revision: str | None,
    template: str | None,
    instruction: str,
    source: Any,
    target: Any,
) -> dict[str, Any]:
    """A chat model is instructed in words, and a multilingual one by language codes."""
    from actors.prompting import Prompter

    checkpoint = named_checkpoint(record, model, revision)
    tokenizer, encoder_decoder = checkpoint.tokenizer(), checkpoint.config().is_encoder_decoder
    if hasattr(tokenizer, "src_lang"):
        if source is None:
            raise InputError(f"{checkpoint.name} is multilingual: give its code for the text's `language`")
        framing = Framing(template, False, source, target)
    elif tokenizer.chat_template:
        framing = Framing(
            template or instruction.replace("{source}", str(source)).replace("{target}", str(target)), True
        )
    elif encoder_decoder or template:
        framing = Framing(template)
    else:
        raise InputError(
            f"{checkpoint.name} has no chat template, so it needs a `template` that tells it what to do"
        )
    return {
        "checkpoint": dataclasses.asdict(checkpoint),
        "framing": {name: getattr(framing, name) for name in _LEG_FRAMING},
        "prompter": Prompter(checkpoint, framing),
    }
