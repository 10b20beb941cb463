"""The stages of a run, in order. `run`, `score`, `report` and `import` each take some of them."""

import functools
import uuid
from collections.abc import Sequence

import pyarrow as pa

from actors.codec import Codec
from flows.cluster import worker
from flows.cluster.connect import Cluster
from flows.cluster.jobs import Job, Reservation
from flows.cluster.progress import Progress, warn
from flows.cluster.resources import live_nodes, possible_nodes, reserve
from flows.folder.files import GENERATIONS, REPORT, SCORES, Folder
from flows.folder.inventory import Inventory
from flows.folder.record import Record, Scorer
from flows.scorers.detection_scorers import detection_scorers
from flows.scorers.making import under_reading
from flows.scorers.metric_scorers import metric_scorers
from flows.spec import arms
from flows.spec.secret import fingerprint, read_secret
from flows.stages.score import scoring_jobs
from wmcore import Watermark
from wmcore.errors import InputError


def scorers_for(record: Record, prompts: pa.Table, codec: Codec | None = None) -> list[Scorer]:
    return [under_reading(s, codec) for s in (*metric_scorers(record, prompts), *detection_scorers(record))]


def watermarks(record: Record, names: Sequence[str] | None = None) -> dict[str, Watermark]:
    """Generation and detection both build their watermarks here, from the record."""
    settings = {
        name: arm.watermark
        for name, arm in record.arms.items()
        if arm.watermark and name in (names or [name])
    }
    if not settings:
        return {}
    secret = read_secret(record.spec)
    if fingerprint(secret) != record.secret_fingerprint:
        raise InputError(
            f"secret: this is not the folder's secret, whose fingerprint is {record.secret_fingerprint}"
        )
    return {name: arms.watermark(values, record.spec_folder, secret) for name, values in settings.items()}


def fill(folder: Folder, cluster: Cluster, generate: bool) -> None:
    """Makes the scores that the folder lacks and, with `generate`, the shards."""
    run_jobs(folder, cluster, missing_jobs(folder, generate))


def missing_jobs(folder: Folder, generate: bool) -> list[Job]:
    """Clears away what is unfinished or outdated, and returns the jobs that make what is then missing."""
    for stage in (GENERATIONS, SCORES) if generate else (SCORES,):
        folder.store.delete_unfinished(stage)
    inventory = Inventory.take(folder)
    for name in inventory.damaged:
        maker = "import" if folder.record.imported else "run"
        remedy = (
            "making it again" if generate or name.startswith(SCORES) else f"`wmeval {maker}` makes it again"
        )
        warn(f"{folder.store.locate(name)} is truncated, or from another run; {remedy}")
    for name in inventory.outdated_scores(generate):
        folder.store.delete(name)
        inventory.whole.discard(name)
    marks = functools.cache(lambda: watermarks(folder.record))
    generating = {}
    if generate:
        from flows.stages.generate import generation_jobs

        generating = generation_jobs(folder, inventory, marks())
    jobs = [*dict.fromkeys(generating.values()), *scoring_jobs(folder, inventory, generating, marks)]
    folder.save_record()
    return jobs


def publish(folder: Folder, cluster: Cluster) -> tuple[bool, bool]:
    """Writes the summary and report, then tracks them. Returns whether the run is complete, and tracked."""
    from flows.stages.report import print_report, write_report
    from flows.stages.summarize import summarize
    from flows.tracking.runs import track

    inventory = Inventory.take(folder)
    summary = summarize(folder, inventory, functools.partial(run_jobs, folder, cluster))
    if summary:
        report, files = write_report(folder, inventory, summary)
        print_report(report)
        print(f"\nResults: {folder.store.location}\nReport:  {folder.store.locate(REPORT)}")
    if not summary or inventory.missing():
        warn("\n  ".join(["the run is partial, and is not tracked. Missing:", *inventory.missing()]))
        return False, False
    try:
        print(f"MLflow:  {track(folder, summary.stats, files)}")
    except Exception as error:  # Whatever the tracking store does, the results are safe.
        reason = str(error).strip().partition("\n")[0][:300]
        warn(f"MLflow did not take the run ({reason}). To track it: wmeval report {folder.store.location}")
        return True, False
    return True, True


def reservation_for(record: Record) -> Reservation:
    return reserve(record.spec.resources, live_nodes(), possible_nodes())


def run_jobs(folder: Folder, cluster: Cluster, jobs: Sequence[Job]) -> None:
    from flows.cluster.scheduler import Scheduler

    if not jobs:
        return
    reservation = reservation_for(folder.record) if any(job.pool for job in jobs) else None
    # Only this driver's folder can hold this file, so a worker that sees it sees the same folder.
    token = f".probe-{uuid.uuid4().hex}"
    folder.store.write(token, b"")
    try:
        with Progress() as progress:
            Scheduler(
                cluster, reservation, progress, functools.partial(worker.see_folder, folder.store, token)
            ).run(jobs)
    finally:
        folder.store.delete(token)
