"""What a replica reserves, given the nodes that the cluster has and those that its autoscaler can add."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import yaml

from flows.cluster.connect import on_shared_cluster
from flows.cluster.jobs import Reservation
from flows.spec.sections import Resources
from wmcore.errors import InputError

# On CPUs, more replicas beat more threads beyond this.
_MOST_THREADS = 8


@dataclass(frozen=True)
class Node:
    cpus: float
    gpus: float

    def fits(self, reservation: Reservation) -> int:
        by_gpus = self.gpus / reservation.gpus if reservation.gpus else math.inf
        if 0 < reservation.gpus < 1:
            by_gpus = self.gpus * math.floor(1 / reservation.gpus + 1e-9)  # A fraction does not span GPUs.
        return math.floor(min(self.cpus / reservation.cpus, by_gpus) + 1e-9)


# A kind of node whose resources nobody has declared. Any request may fit it.
UNDECLARED = Node(cpus=10**6, gpus=10**6)


def live_nodes() -> list[Node]:
    import ray

    return [_node(node["Resources"]) for node in ray.nodes() if node["Alive"]]


def possible_nodes() -> list[Node]:
    """The kinds of node that an autoscaler may add."""
    import ray

    if not on_shared_cluster():
        return []
    return kinds_of_worker(_node_types(ray.get_runtime_context().get_session_name()), len(live_nodes()) - 1)


def kinds_of_worker(node_types: Mapping[str, Any] | None, workers_up: int) -> list[Node]:
    """From an autoscaler's `available_node_types`; None if it keeps them where we cannot read them."""
    if node_types is None:
        return [UNDECLARED]
    kinds = [kind for kind in node_types.values() if kind["max_workers"]]
    declared = [_node(kind["resources"]) for kind in kinds if kind["resources"]]
    # Ray's `local` provider declares nothing, so its machines are known only once they are all up.
    awaited = len(declared) < len(kinds) and workers_up < sum(kind["max_workers"] for kind in kinds)
    return [*declared, UNDECLARED] if awaited else declared


@functools.cache
def _node_types(session: str) -> dict[str, Any] | None:
    """Neither of Ray's autoscalers publishes its node types, so this reads its config file on the head.

    `ray up` has filled in the resources there. Under KubeRay the autoscaler runs in another container.
    """
    import ray

    # Nested, so that it travels by value: on a worker's path, `flows` may be a package of the user's.
    @ray.remote(num_cpus=0, resources={"node:__internal_head__": 0.001})
    def read_config() -> str | None:
        for process in psutil.process_iter(["cmdline"]):
            words = process.info["cmdline"] or []
            options = dict(word.split("=", 1) for word in words if "=" in word)
            if any(word.endswith("/monitor.py") for word in words) and session in options.get(
                "--logs-dir", ""
            ):
                path = options.get("--autoscaling-config")
                return Path(process.cwd(), Path(path).expanduser()).read_text() if path else ""
        return None

    try:
        text = ray.get(read_config.remote())
    except OSError:  # The file has gone since the head started.
        return None
    if text is None:
        return None
    return node_types_of(yaml.safe_load(text)) if text else {}


def node_types_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """With the defaults that Ray gives a config."""
    from ray.autoscaler._private.util import prepare_config

    return {
        name: {"max_workers": kind["max_workers"], "resources": kind.get("resources")}
        for name, kind in prepare_config(dict(config))["available_node_types"].items()
    }


def check_resources(resources: Resources) -> None:
    gpus = resources.gpus_per_replica
    if gpus != "auto" and gpus > 1 and gpus % 1:
        raise InputError(
            "resources.gpus_per_replica above 1 must be a whole number: a fraction cannot span GPUs"
        )


def reserve(resources: Resources, live: list[Node], possible: list[Node]) -> Reservation:
    """Raises InputError for what could never be scheduled, which Ray would wait for forever."""
    nodes = live + possible
    replicas = None if resources.replicas == "auto" else resources.replicas
    gpus = _auto_gpus(nodes) if resources.gpus_per_replica == "auto" else resources.gpus_per_replica
    if not any(node.cpus for node in nodes):
        raise InputError("the cluster has no node with a CPU, and no autoscaler that would add one")
    hosts = [node for node in nodes if node.cpus and node.gpus >= gpus]
    if not hosts:
        most = max(node.gpus for node in nodes if node.cpus)
        raise InputError(
            f"resources.gpus_per_replica is {gpus:g}, but no node with a CPU has more than {most:g} GPUs"
        )
    if resources.cpus_per_replica != "auto":
        cpus = resources.cpus_per_replica
    elif gpus:
        cpus = _share(min(1, *(node.cpus * gpus / node.gpus for node in hosts)))
    else:
        cpus = min(_MOST_THREADS, *(1 if node == UNDECLARED else node.cpus for node in hosts))
        if replicas and not possible:
            per_node = math.ceil(replicas / len(hosts))
            cpus = _share(min(node.cpus for node in hosts) / per_node)
    reservation = Reservation(cpus, gpus, replicas)
    wanted = f"{cpus:g} CPUs and {gpus:g} GPUs"
    if not any(node.fits(reservation) for node in nodes):
        raise InputError(f"resources: no node has the {wanted} that a replica reserves")
    room = sum(node.fits(reservation) for node in live)
    if replicas and room < replicas and not any(node.fits(reservation) for node in possible):
        raise InputError(
            f"resources.replicas is {replicas}, but the cluster has room for {room} with {wanted} each"
        )
    return reservation


def _auto_gpus(nodes: list[Node]) -> float:
    if any(node.gpus for node in nodes if node != UNDECLARED):
        return 1.0
    if UNDECLARED in nodes:
        raise InputError(
            "resources.gpus_per_replica: no GPU is up, and the cluster does not say what its other nodes "
            "will have. Set it to 1 to wait for a GPU, or to 0 to run on CPUs."
        )
    return 0.0


def _share(cpus: float) -> float:
    """Ray takes whole numbers, or fractions below 1 to four places."""
    return math.floor(cpus) if cpus >= 1 else max(math.floor(cpus * 100) / 100, 0.001)


def _node(resources: dict[str, float]) -> Node:
    return Node(resources.get("CPU", 0), resources.get("GPU", 0))
