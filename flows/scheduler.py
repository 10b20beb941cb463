"""Runs jobs on Ray: tasks on any free CPU, and model jobs on pools of actors, one job an actor at a time.

A pool asks for actors only while it has jobs that can run, and gives up those that stay idle. So a stage never
holds what another needs to go on, and nodes that join later take work as soon as an actor starts on them.
"""

import contextlib
import dataclasses
import functools
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

import wmeval
from flows import worker
from flows.jobs import Job, JobError, Pool, Reservation
from flows.progress import Progress, warn
from flows.ray_start import Cluster
from flows.resources import live_nodes, possible_nodes
from flows.storage import StorageError
from wmcore.errors import InputError

ATTEMPTS = 5
_IDLE_SECONDS = 20
_WAITING_NOTICE_SECONDS = 60
_FAULTS = (
    ray.exceptions.RayActorError,
    ray.exceptions.WorkerCrashedError,
    ray.exceptions.NodeDiedError,
    ray.exceptions.ObjectLostError,
    ray.exceptions.OutOfMemoryError,
    ray.exceptions.LocalRayletDiedError,
)
# Ray's own retries are off, so that each one is counted and reported here.
_task = ray.remote(max_retries=0)(wmeval.execute)
_Actor: Any = ray.remote(max_restarts=0)(wmeval.Replica)


@dataclass
class _Actors:
    reservation: Reservation
    starting: list[Any] = field(default_factory=list)
    busy: list[Any] = field(default_factory=list)
    idle: dict[Any, float] = field(default_factory=dict)  # since when
    failed_starts: int = 0
    times_out_of_memory: int = 0


class Scheduler:
    def __init__(
        self, cluster: Cluster, reservation: Reservation | None, progress: Progress, probe: Callable[[], None]
    ) -> None:
        """`probe` runs on every node before any job does, and again before each job, for nodes that join later."""
        self.cluster, self.reservation, self.progress, self.probe = cluster, reservation, progress, probe
        self.ready: dict[Pool | None, deque[Job]] = defaultdict(deque)
        self.pools: dict[Pool, _Actors] = {}
        # With no job, the actor is starting; with no actor, the job is a task.
        self.pending: dict[Any, tuple[Job | None, Pool | None, Any]] = {}
        self.attempts: Counter[Job] = Counter()
        self.autoscaling = not cluster.private and bool(possible_nodes())

    def run(self, jobs: Sequence[Job]) -> None:
        self.unfinished = Counter(job.pool for job in jobs)
        self.blockers = {job: len(job.after) for job in jobs}
        self.followers: dict[Job, list[Job]] = defaultdict(list)
        for job in jobs:
            for earlier in job.after:
                self.followers[earlier].append(job)
            if not job.after:
                self.ready[job.pool].append(job)
        if not self.cluster.private:
            self._probe_nodes()
        self.progress.expect(jobs)
        last_news = time.monotonic()
        try:
            while self.unfinished.total():
                self._dispatch()
                done, _ = ray.wait(list(self.pending), timeout=1)
                for reference in done:
                    self._collect(reference)
                if done:
                    last_news = time.monotonic()
                elif time.monotonic() - last_news > _WAITING_NOTICE_SECONDS:
                    self._say_what_is_awaited()
                    last_news = time.monotonic()
        finally:
            for reference, (_, _, actor) in self.pending.items():
                if actor is None:
                    ray.cancel(reference, force=True)
            for actors in self.pools.values():
                for actor in (*actors.starting, *actors.busy, *actors.idle):
                    ray.kill(actor)

    def _probe_nodes(self) -> None:
        parcel = worker.pack(self.cluster.worker_environment, self.probe)
        nodes = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
        pinned = [NodeAffinitySchedulingStrategy(node, soft=True) for node in nodes]
        for reference in [
            _task.options(num_cpus=0, scheduling_strategy=node).remote(parcel) for node in pinned
        ]:
            # A node that is lost just now holds no work.
            with contextlib.suppress(*_FAULTS):
                if isinstance(result := ray.get(reference), worker.Failure) and result.kind != "passing":
                    _raise(result, "the check of the folder")

    def _dispatch(self) -> None:
        nodes = live_nodes()
        for pool in filter(None, list(self.ready)):
            if pool not in self.pools:
                assert self.reservation
                gpus = min(self.reservation.gpus, 1) if pool.small else self.reservation.gpus
                self.pools[pool] = _Actors(dataclasses.replace(self.reservation, gpus=gpus))
            actors = self.pools[pool]
            self._staff(pool, actors, sum(node.fits(actors.reservation) for node in nodes))
        running = sum(actor is None for _, _, actor in self.pending.values())
        for _ in range(
            min(len(self.ready[None]), int(2 * max(1, sum(node.cpus for node in nodes))) - running)
        ):
            job = self.ready[None].popleft()
            self.progress.begin(job)
            self.pending[_task.remote(self._pack(job.run))] = job, None, None

    def _staff(self, pool: Pool, actors: _Actors, room: int) -> None:
        queue, reservation = self.ready[pool], actors.reservation
        while queue and actors.idle:
            actor, job = actors.idle.popitem()[0], queue.popleft()
            actors.busy.append(actor)
            self.progress.begin(job)
            self.pending[actor.execute.remote(self._pack(worker.with_held(job.run)))] = job, pool, actor
        # Asking for more than there is room for is what makes an autoscaler add nodes.
        most = reservation.replicas or max(1, room, 2 * len(actors.busy) if self.autoscaling else 0)
        while len(actors.starting) < min(len(queue), most - len(actors.busy)):
            actor = _Actor.options(num_cpus=reservation.cpus, num_gpus=reservation.gpus).remote()
            actors.starting.append(actor)
            hold = functools.partial(
                worker.hold, pool.load, reservation.cpus, reservation.gpus, actors.times_out_of_memory
            )
            self.pending[actor.execute.remote(self._pack(hold))] = None, pool, actor
        nothing_left = self.unfinished[pool] == len(actors.busy)
        for actor, since in list(actors.idle.items()):
            if nothing_left or time.monotonic() - since > _IDLE_SECONDS:
                del actors.idle[actor]
                ray.kill(actor)
        for reference, (waiting_job, its_pool, actor) in list(self.pending.items()) if nothing_left else ():
            if its_pool is pool and waiting_job is None:
                del self.pending[reference]
                actors.starting.remove(actor)
                ray.kill(actor)

    def _collect(self, reference: Any) -> None:
        job, pool, actor = self.pending.pop(reference)
        actors = self.pools[pool] if pool else None
        name = job.name if job else f"the start of a {pool and pool.name} replica"
        try:
            result = ray.get(reference)
        except _FAULTS as fault:
            if actors:
                (actors.busy if job else actors.starting).remove(actor)
                actors.times_out_of_memory += isinstance(fault, ray.exceptions.OutOfMemoryError)
                ray.kill(actor)
            self._retry(
                job, actors, name, f"{type(fault).__name__}: {str(fault).strip().splitlines()[0][:200]}"
            )
            return
        if actors:
            (actors.busy if job else actors.starting).remove(actor)
            actors.idle[actor], actors.failed_starts = time.monotonic(), 0
        if isinstance(result, worker.Failure):
            if result.kind != "passing" or job is None:
                _raise(result, name)
            self._retry(job, actors, name, result.message)
        elif job:
            self._finish(job, result)

    def _retry(self, job: Job | None, actors: _Actors | None, name: str, reason: str) -> None:
        if job:
            self.attempts[job] += 1
            self.ready[job.pool].append(job)
            spent = self.attempts[job] >= ATTEMPTS
        else:
            assert actors
            actors.failed_starts += 1
            # One lost node takes all the replicas that were starting on it.
            spent = actors.failed_starts >= ATTEMPTS and not actors.starting and not actors.busy
        if spent:
            raise JobError(f"{name} failed {ATTEMPTS} times, last with {reason}")
        warn(f"{name} was lost and will be tried again ({reason})")

    def _finish(self, job: Job, result: Any) -> None:
        self.unfinished[job.pool] -= 1
        if job.on_result:
            job.on_result(result)
        self.progress.advance(job, getattr(result, "tokens", 0))
        for follower in self.followers.pop(job, ()):
            self.blockers[follower] -= 1
            if not self.blockers[follower]:
                self.ready[follower.pool].append(follower)

    def _say_what_is_awaited(self) -> None:
        if any(actors.busy for actors in self.pools.values()):
            return
        for pool, actors in self.pools.items():
            if actors.starting:
                need = f"{actors.reservation.cpus:g} CPUs and {actors.reservation.gpus:g} GPUs"
                warn(
                    f"waiting for a {pool.name} replica, which needs {need} free on one node and then loads its model"
                )
        if not any(node.cpus for node in live_nodes()):
            warn("waiting for a node with a CPU")

    def _pack(self, call: Callable[[], Any]) -> bytes:
        return worker.pack(self.cluster.worker_environment, self.probe, call)


def _raise(failure: worker.Failure, name: str) -> None:
    if failure.kind == "input":
        raise InputError(failure.message)
    if failure.kind == "bug":
        raise JobError(f"{name} failed:\n{failure.message}")
    raise StorageError(failure.message)
