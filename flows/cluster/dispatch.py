"""Running a folder's jobs on a cluster."""

import functools
import uuid
from collections.abc import Sequence

from flows.cluster import worker
from flows.cluster.connect import Cluster
from flows.cluster.jobs import Job, Reservation
from flows.cluster.progress import Progress
from flows.cluster.resources import live_nodes, possible_nodes, reserve
from flows.folder.files import Folder
from flows.folder.record import Record


def replica_count(reservation: Reservation) -> int:
    return reservation.replicas or max(1, sum(node.fits(reservation) for node in live_nodes()))


def reservation_for(record: Record) -> Reservation:
    return reserve(record.spec.resources, live_nodes(), possible_nodes())


def run_jobs(folder: Folder, cluster: Cluster, jobs: Sequence[Job]) -> None:
    from flows.cluster.scheduler import Scheduler

    if not jobs:
        return
    reservation = (
        reservation_for(folder.record) if any(job.pool and not job.pool.reservation for job in jobs) else None
    )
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
