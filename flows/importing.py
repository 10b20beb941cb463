"""A run folder from generations made elsewhere."""

import hashlib
import math
import re
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import pyarrow as pa

from flows import arms, identity, pipeline, schemas
from flows.folder import PROMPTS, Folder, in_use, read_record, shard_name
from flows.ray_start import connect
from flows.readers.table import as_ids, as_number, as_text, read_rows
from flows.readers.yaml import parse_value
from flows.record import BASELINE, FLOOR, Arm, Imported, Layout, Record, digest, package_versions
from flows.secret import fingerprint, read_secret
from flows.spec_loading import changed
from flows.storage import Store, read_user_file
from wmcore.errors import InputError
from wmcore.settings import unknown

ROLES = ("text", "arm", "prompt", "prompt_id", "reference", "token_ids", "perplexity", "score")
SCORE_KINDS = ("p", "log10_p", "z", "score")


@dataclass(frozen=True)
class Options:
    columns: Sequence[str] = ()  # ROLE=COLUMN
    baseline: str = BASELINE
    floor: str | None = None
    model: str | None = None
    watermarks: Sequence[str] = ()  # ARM=SETTINGS
    score_kind: str | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class _Table:
    prompts: dict[Any, dict[str, Any]] = field(default_factory=dict)
    # arm -> the prompt's place -> (text, token_ids, perplexity, score) for each sample
    answers: dict[str, dict[int, list[tuple]]] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(list))
    )
    roles: set[str] = field(default_factory=set)


def import_generations(
    file: str, out: str, options: Options, changes: Sequence[str] = (), address: str | None = None
) -> bool:
    content, mapping = read_user_file(file), _pairs(options.columns, "--column")
    table = _read(content, file, mapping, options)
    names = _arm_names(list(table.answers), options)
    prompts = pa.Table.from_pylist(list(table.prompts.values()), schemas.PROMPTS)
    metrics = ["perplexity"] if options.model or "perplexity" in table.roles else []
    metrics += ["rouge", "bleu"] if prompts["reference"].null_count < len(prompts) else []
    samples = max(len(rows) for by_prompt in table.answers.values() for rows in by_prompt.values())
    values = {
        "name": PurePath(file).stem,
        "model": options.model,
        "metrics": metrics,
        "sampling": {"samples": samples},
    }
    spec = changed(values, changes)
    if spec.watermarks or spec.data:
        raise InputError(
            "an import takes no `watermarks` or `data`; name an arm's watermark with --watermark"
        )

    origin = digest(hashlib.sha256(content).hexdigest(), mapping, names, dict(options.reading))
    record = Record(
        generation_id=uuid.uuid4().hex,
        spec=spec,
        spec_folder=Store(".").location,
        arms=_arms(names, options, bool(spec.model)),
        layout=Layout.of(len(prompts), max(1, 2000 // samples), samples),
        prompts_digest=origin,
        secret_fingerprint=fingerprint(read_secret(spec)),
        packages=package_versions(),
        imported=Imported(
            digest=origin, columns=sorted(table.roles & {*ROLES[5:]}), score_kind=options.score_kind
        ),
        notes=[]
        if FLOOR in names.values()
        else ["No second unwatermarked arm was imported, so Δ has no floor."],
    )
    codec = None
    if spec.model:
        from actors.checkpoint import Checkpoint
        from actors.codec import Codec

        checkpoint = Checkpoint.find(spec.model.name, spec.model.revision)
        record.model_revision, record.model_on_hub = checkpoint.revision, checkpoint.on_hub
        codec = Codec(checkpoint.tokenizer())

    store = Store(out)
    with in_use(store):
        stored = read_record(store)
        folder = Folder(store, identity.resumed(stored, record, store.location) if stored else record)
        folder.record.scorers = pipeline.scorers_for(folder.record, prompts)
        folder.save_record()
        folder.write(PROMPTS, prompts)
        if codec:
            folder.save_codec(codec)
        for original, arm in names.items():
            _write_arm(folder, arm, table.answers.pop(original), prompts["prompt_id"].to_pylist())
        with connect(address) as cluster:
            pipeline.fill(folder, cluster, generate=False)
            return pipeline.publish(folder, cluster)[0]


def _read(content: bytes, file: str, mapping: Mapping[str, str], options: Options) -> _Table:
    for role in mapping.keys() - ROLES:
        raise InputError(f"--column: {unknown('role', role, ROLES)}")
    if options.score_kind not in (None, *SCORE_KINDS):
        raise InputError(f"--score-kind: {unknown('kind', options.score_kind, SCORE_KINDS)}")
    if "score" in mapping and not options.score_kind:
        raise InputError(f"say what the scores are with --score-kind: {', '.join(SCORE_KINDS)}")
    required = {"text", "arm", *mapping, *(["score"] if options.score_kind else [])}
    columns = {role: mapping.get(role, role) for role in ROLES if role != "score" or options.score_kind}
    wanted = [
        [column for role, column in columns.items() if (role in required) == need] for need in (True, False)
    ]
    table = _Table()
    for row in read_rows(content, file, wanted[0], wanted[1], option_prefix="--", **options.reading):
        where = f"{file}, row {row.number}"
        cells = {role: row.values[column] for role, column in columns.items() if column in row.values}
        table.roles |= cells.keys()
        arm = (as_text(cells["arm"], where) or "").strip()
        if not arm:
            raise InputError(f"{where}: the arm is empty")
        score = (
            _score(as_number(cells["score"], where), options.score_kind, where) if "score" in cells else None
        )
        perplexity = as_number(cells.get("perplexity"), where)
        if perplexity is not None and not 0 < perplexity < math.inf:
            raise InputError(f"{where}: {perplexity} is not a perplexity")
        answer = as_text(cells["text"], where) or "", as_ids(cells.get("token_ids"), where), perplexity, score
        if "token_ids" in cells and answer[1] is None:
            raise InputError(f"{where}: the token ids are missing")
        table.answers[arm][_prompt_place(table, cells, where)].append(answer)
    _keep_own_ids(table)
    return table


def _prompt_place(table: _Table, cells: Mapping[str, Any], where: str) -> int:
    """Rows answer the same prompt if they have the same id or, without ids, the same prompt and reference."""
    given_id, prompt, reference = (
        as_text(cells.get(role), where) for role in ("prompt_id", "prompt", "reference")
    )
    given_id, reference = (
        given_id and given_id.strip(),
        reference if reference and reference.strip() else None,
    )
    if not given_id and ("prompt_id" in cells or not (prompt or "").strip()):
        raise InputError(
            f"{where}: the prompt is empty or missing. Name it with --column prompt=... or prompt_id=..."
        )
    known = table.prompts.setdefault(
        given_id or (prompt, reference),
        {"prompt_id": len(table.prompts), "prompt": prompt or "", "reference": reference},
    )
    if (known["prompt"], known["reference"]) != (prompt or "", reference):
        raise InputError(
            f"{where}: the prompt id {given_id} has another prompt or reference in an earlier row"
        )
    return known["prompt_id"]


def _keep_own_ids(table: _Table) -> None:
    """The user's ids, if all are plain whole numbers; otherwise prompts stay numbered in order of appearance."""
    if all(isinstance(key, str) and re.fullmatch(r"0|[1-9][0-9]{0,17}", key) for key in table.prompts):
        for key, prompt in table.prompts.items():
            prompt["prompt_id"] = int(key)


def _score(value: float | None, kind: str | None, where: str) -> float:
    lowest, highest = {"p": (0, 1), "log10_p": (-math.inf, 0)}.get(kind or "", (-math.inf, math.inf))
    if value is None or not (math.isfinite(value) and lowest <= value <= highest):
        raise InputError(
            f"{where}: the score {value} is not a finite {kind}. Every text needs one, to be counted."
        )
    return value


def _arm_names(found: list[str], options: Options) -> dict[str, str]:
    """The file's names -> ours, the unwatermarked arms first."""
    special = {options.baseline: BASELINE}
    if options.floor or (FLOOR in found and options.baseline != FLOOR):
        special[options.floor or FLOOR] = FLOOR
    for given, option in zip(special, ("--baseline", "--floor"), strict=False):
        if given not in found:
            raise InputError(
                f"no arm is named {given!r}; name the unwatermarked one with {option}. There are: {', '.join(found[:30])}"
            )
    if len(found) > arms.MOST_GRID_POINTS:
        raise InputError(
            f"the arm column has {len(found):,} values, above the limit of {arms.MOST_GRID_POINTS:,} arms"
        )
    names = dict(special)
    for given in found:
        if given not in special:
            safe = (
                re.sub(r"[^A-Za-z0-9_.-]+|\.\.+", "-", given).strip("-._")[:80] or f"arm-{digest(given)[:6]}"
            )
            taken = safe.lower() in (BASELINE, FLOOR, "null", *map(str.lower, names.values()))
            names[given] = arms.check_name(f"{safe}-{digest(given)[:6]}" if taken else safe)
    if BASELINE not in names.values():
        raise InputError("--baseline and --floor must name different arms")
    return names


def _arms(names: Mapping[str, str], options: Options, has_model: bool) -> dict[str, Arm]:
    described = {name: Arm() for name in names.values()}
    for given, text in _pairs(options.watermarks, "--watermark").items():
        watermarked = [name for name in names if names[name] not in (BASELINE, FLOOR)]
        if given not in watermarked:
            raise InputError(f"--watermark: {unknown('arm', given, watermarked)}")
        if not has_model:
            raise InputError("--watermark needs --model, whose tokenizer the detector uses")
        settings: Any = parse_value(text)
        described[names[given]] = arms.describe(
            settings if isinstance(settings, dict) else {"rule": settings}, "."
        )
    return described


def _write_arm(folder: Folder, arm: str, answers: Mapping[int, list[tuple]], prompt_ids: list[int]) -> None:
    layout, columns = folder.record.layout, ("text", "token_ids", "perplexity", "imported_score")
    for shard in range(layout.shards):
        rows = [
            {"prompt_id": prompt_ids[place], "sample": sample, **dict(zip(columns, answer, strict=True))}
            for place in layout.prompts_of(shard)
            for sample, answer in enumerate(answers.get(place, ()))
        ]
        folder.write(shard_name(arm, shard), pa.Table.from_pylist(rows, schemas.GENERATIONS), arm)


def _pairs(given: Sequence[str], option: str) -> dict[str, str]:
    # An arm's name may hold an equals sign, as in delta=2; a watermark's settings hold none.
    pairs = [text.rpartition("=") if option == "--watermark" else text.partition("=") for text in given]
    if not all(key and value for key, _, value in pairs):
        raise InputError(f"{option} takes NAME=VALUE")
    return {key.strip(): value for key, _, value in pairs}
