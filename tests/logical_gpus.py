"""Lets replicas reserve GPUs that only Ray counts, so that placement can be tested on CPUs."""

from flows.worker import hold


def hold_on_logical_gpus(load, *reservation):
    """Stands in for `flows.worker.hold`, and so runs in the replica's own process."""
    from actors import checkpoint

    checkpoint.reserved_device = lambda gpus: "cpu"
    hold(load, *reservation)
