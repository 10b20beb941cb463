"""From a folder's summary to its report."""

import re

import pandas as pd
import pyarrow as pa

from evaluation.records import SUMMARY_SCHEMA, Summary
from evaluation.report import Example, Report, render
from flows.errors import RunError
from flows.folder.files import SUMMARY, Folder, score_name
from flows.folder.inventory import Inventory
from flows.folder.record import Record
from flows.log import warn

_LISTING = ".report-files"


def describe(folder: Folder, inventory: Inventory, summary: Summary) -> Report:
    record, spec = folder.record, folder.record.spec
    return Report(
        name=spec.name,
        summary=summary,
        arms={name: arm.watermark for name, arm in record.arms.items()},
        attacks={
            s.label: (s.settings["name"], s.settings["strength"])
            for s in record.scorers
            if s.kind == "attack"
        },
        facts=_facts(record),
        notes=record.notes,
        missing=inventory.missing(),
        examples=_examples(folder, inventory),
        lead_metric=spec.report.metric,
        level=spec.report.level,
        bias_budget=spec.report.bias_budget,
    )


def stored_report(folder: Folder) -> Report:
    """Enough of it for the findings and the main table, from `summary.parquet`."""
    if not folder.store.exists(SUMMARY):
        raise RunError(f"{folder.store.location} has no summary yet; `wmeval report` makes one")
    table = folder.read(SUMMARY)
    report = describe(
        folder, Inventory.take(folder), Summary(table.to_pandas(), pd.DataFrame(), pd.DataFrame())
    )
    marks = table.schema.metadata
    if (marks[b"complete"] != b"true" and not report.missing) or marks[
        b"scoring_id"
    ].decode() != folder.record.scoring_id:
        report.missing.append("a summary of the present scores, which `wmeval report` makes")
    if report.missing:
        warn("\n  ".join(["these results are partial. Missing:", *report.missing]))
    return report


def write_report(folder: Folder, report: Report) -> dict[str, bytes]:
    """Returns the files that it wrote."""
    table = pa.Table.from_pandas(report.summary.stats, SUMMARY_SCHEMA, preserve_index=False)
    folder.write(
        SUMMARY, table, scoring_id=folder.record.scoring_id, complete=str(not report.missing).lower()
    )
    files = render(report)
    for name, content in files.items():
        folder.store.write(name, content)
    # Figures and tables of an earlier scoring would pass for this one's. A user's own files there stay.
    for name in folder.store.read(_LISTING).decode().splitlines() if folder.store.exists(_LISTING) else ():
        if name not in files and re.fullmatch(r"(figures|tables)/[^/]+", name):
            folder.store.delete(name)
    folder.store.write(_LISTING, "\n".join(files).encode())
    return files | {SUMMARY: folder.store.read(SUMMARY)}


def _examples(folder: Folder, inventory: Inventory) -> list[Example]:
    answers = {}
    for scorer in folder.record.scorers:
        for arm in scorer.arms if scorer.kind == "examples" else ():
            if (name := score_name(scorer.id, arm, 0)) in inventory.whole:
                rows = folder.read(name).to_pylist()
                answers[arm] = [list(zip(row["pieces"], row["strengths"], strict=True)) for row in rows]
    return [Example(folder.prompts()["prompt"][0].as_py(), answers)] if answers else []


def _facts(record: Record) -> dict[str, str]:
    spec, sampling = record.spec, record.spec.sampling
    facts = {
        "Prompts": f"{record.layout.prompts:,}"
        + (f" from {spec.data.source}" if spec.data and not record.imported else ", imported")
    }
    if spec.model:
        source = spec.model.endpoint or f"revision {(record.model_revision or '')[:12]}"
        facts["Model"] = f"{spec.model.name}, {source}"
    if not record.imported:
        facts["Sampling"] = ", ".join(f"{key} {value}" for key, value in sampling.model_dump().items())
        kinds = {
            f"{r['path']}, lacking {r['lacks'] or 'nothing'}"
            if record.served
            else f"{r['dtype']} on {r['device']}, {r['path']} decode path"
            for r in record.replicas
        }
        facts["Replicas"] = "; ".join(sorted(kinds))
    facts["Seed"] = str(spec.seed)
    facts["Secret"] = f"fingerprint {record.secret_fingerprint}" + (
        "" if spec.secret else " (public, from the seed)"
    )
    for scorer in record.scorers:
        if scorer.kind != "examples" and not scorer.reads and scorer.signature != scorer.label:
            facts[f"Signature of {scorer.label}"] = scorer.signature
    first = ", ".join(f"{name} {version}" for name, version in record.packages.items())
    facts["Packages"] = "; also ".join(
        dict.fromkeys([first, *(r.get("packages", first) for r in record.replicas)])
    )
    return facts | {"Generation id": record.generation_id, "Scoring id": record.scoring_id}
