"""What can be said of a spec without weights: its size, and whether its rules are sound."""

from typing import Any

from flows.log import warn
from flows.spec import arms
from flows.spec.sections import Spec
from flows.stages.plan import plan_run
from flows.stages.score import set_up_scorers
from wmcore.errors import InputError


def check(spec: Spec, spec_folder: str) -> dict[str, str]:
    from actors.models.memory import describe_size  # Slow to import.

    plan = plan_run(spec, spec_folder)
    record, sampling, prompts = plan.record, spec.sampling, len(plan.prompts)
    set_up_scorers(record, plan.prompts, plan.prompter.codec)
    for note in record.notes:
        warn(note)
    read = sum(map(len, plan.prompts["input_ids"].to_pylist()))
    rows = prompts * len(record.arms) * sampling.samples
    assert spec.model
    return {
        "Model": f"{spec.model.name}, {'encoder-decoder' if plan.prompter.encoder_decoder else 'causal'}",
        "Arms": f"{len(record.arms)}: {', '.join(record.arms)}",
        "Rows": f"{rows:,} = {prompts:,} prompts × {len(record.arms)} arms × {sampling.samples:,} samples",
        "Tokens": f"{read:,} read, at most {rows * sampling.max_new_tokens:,} generated",
        "Scorers": ", ".join(dict.fromkeys(s.label for s in record.scorers if s.kind != "examples")),
        "Resources": ", ".join(f"{key} {value}" for key, value in spec.resources.model_dump().items()),
        "Memory": describe_size(plan.prompter.config, spec.model.dtype, sampling.max_new_tokens),
    }


def audit(spec: Spec, spec_folder: str) -> dict[str, Any]:
    """Each watermarked arm's `wmcore.audit.Audit`."""
    from wmcore.audit import audit as audit_watermark  # Slow to import.

    by_rule, results = {}, {}
    for name, arm in arms.expand(spec.watermarks, spec_folder).items():
        if arm.watermark:
            mark = arms.watermark(arm.watermark, spec_folder)
            if mark.rule not in by_rule:
                by_rule[mark.rule] = audit_watermark(mark)
            results[name] = by_rule[mark.rule]
    if not results:
        raise InputError("watermarks: the spec has none to audit")
    return results
