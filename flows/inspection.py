"""The commands that need no Ray: check, audit, status, detect and init."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flows.cluster.progress import print_table, warn
from flows.folder.files import Folder
from flows.folder.inventory import Inventory
from flows.spec import arms
from flows.spec.loading import BUILT_IN, load_spec
from flows.storage import read_user_file
from wmcore.errors import InputError
from wmcore.settings import unknown


def check(spec_name: str, changes: Sequence[str]) -> bool:
    spec, spec_folder = load_spec(spec_name, changes)
    from actors.memory import describe_size
    from flows.pipeline import scorers_for
    from flows.stages.plan import plan_run

    plan = plan_run(spec, spec_folder)
    record, sampling, prompts = plan.record, spec.sampling, len(plan.prompts)
    scorers = scorers_for(record, plan.prompts)
    lengths = [len(ids) for ids in plan.prompts["input_ids"].to_pylist()]
    rows = prompts * len(record.arms) * sampling.samples
    assert spec.model
    lines = {
        "Model": f"{spec.model.name}, {'encoder-decoder' if plan.prompter.encoder_decoder else 'causal'}",
        "Arms": f"{len(record.arms)}: {', '.join(record.arms)}",
        "Rows": f"{rows:,} = {prompts:,} prompts × {len(record.arms)} arms × {sampling.samples:,} samples",
        "Tokens": f"{sum(lengths):,} read, at most {rows * sampling.max_new_tokens:,} generated",
        "Scorers": ", ".join(dict.fromkeys(s.label for s in scorers if s.kind != "examples")),
        "Resources": ", ".join(f"{key} {value}" for key, value in spec.resources.model_dump().items()),
        "Memory": describe_size(plan.prompter.config, spec.model.dtype, sampling.max_new_tokens),
    }
    for title, line in lines.items():
        print(f"{title + ':':11}{line}")
    for note in record.notes:
        warn(note)
    return True


def audit(spec_name: str, changes: Sequence[str]) -> bool:
    spec, spec_folder = load_spec(spec_name, changes)
    from wmcore.audit import audit as audit_watermark

    by_rule, results = {}, {}
    for name, arm in arms.expand(spec.watermarks, spec_folder).items():
        if arm.watermark:
            mark = arms.watermark(arm.watermark, spec_folder)
            if mark.rule not in by_rule:
                by_rule[mark.rule] = audit_watermark(mark)
            results[name] = by_rule[mark.rule]
    if not results:
        raise InputError("watermarks: the spec has none to audit")
    words = {True: "yes", False: "no"}
    print_table(
        ["arm", "distortion-free", "largest error", "total variation", "valid p-values", "verdict"],
        [
            [
                name,
                words[r.distortion_free],
                f"{r.max_error:.3f}",
                f"{r.total_variation:.3f}",
                words[r.null_valid],
                "passed" if r.passed else "FAILED",
            ]
            for name, r in results.items()
        ],
    )
    for name, result in results.items():
        for problem in result.problems:
            print(f"{name}: {problem}")
    return all(result.passed for result in results.values())


def status(location: str) -> bool:
    folder = Folder.open(location)
    inventory = Inventory.take(folder)
    counts = inventory.counts()
    print_table(
        ["stage", "done", "missing"],
        [[stage, f"{done:,}", f"{total - done:,}"] for stage, (done, total) in counts.items()],
    )
    for name in inventory.damaged:
        print(f"{'truncated, or from another run' if folder.store.exists(name) else 'missing'}: {name}")
    print("The run is partial." if inventory.missing() else "The run is complete.")
    return not inventory.missing()


def detect(
    location: str,
    arm: str,
    file: str,
    column: str,
    detector: str,
    as_json: bool,
    changes: Sequence[str],
    **reading: Any,
) -> bool:
    from flows.commands import with_changes
    from flows.folder.answers import detect_foreign
    from flows.pipeline import watermarks
    from flows.readers.table import as_text, read_rows

    folder = with_changes(Folder.open(location), changes)
    marked = [name for name, settings in folder.record.arms.items() if settings.watermark]
    if arm not in marked:
        raise unknown("watermarked arm", arm, marked)
    mark, codec = watermarks(folder.record, [arm])[arm], folder.codec()
    assert codec
    rows = list(read_rows(read_user_file(file), file, [column], option_prefix="--", **reading))
    texts = [as_text(row.values[column], f"{file}, row {row.number}") or "" for row in rows]
    found = detect_foreign(mark, codec, texts, detector)
    results = list(
        zip([row.number for row in rows], found.log10_p.tolist(), found.scored_tokens.tolist(), strict=True)
    )
    if as_json:
        for result in results:
            print(json.dumps(dict(zip(("row", "log10_p", "scored_tokens"), result, strict=True))))
    else:
        print_table(
            ["row", "log10 p", "scored tokens"], [[str(n), f"{p:.2f}", str(count)] for n, p, count in results]
        )
    return True


def init(file: str) -> bool:
    try:
        with Path(file).open("xb") as spec:
            spec.write((BUILT_IN / "starter.yaml").read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    print(f"Wrote {file}. Edit it, then: wmeval check {file}")
    return True
