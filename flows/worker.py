"""The worker's side of a job."""

import contextlib
import functools
import math
import os
import pickle
import socket
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle

from flows.ray_start import Environment, apply
from flows.storage import StorageError, Store
from wmcore.errors import InputError

_QUIET = {
    "HF_HUB_DISABLE_PROGRESS_BARS": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "TOKENIZERS_PARALLELISM": "false",
}
# An actor's model. Each actor has a process of its own.
_held: list[Any] = []


@dataclass(frozen=True)
class Failure:
    """Returned and not raised, so that whatever Ray does raise is a fault of the infrastructure."""

    kind: str  # "input", "storage", "passing" or "bug"
    message: str


def pack(environment: Environment, *calls: Callable[[], Any]) -> bytes:
    # Pickled twice: the environment must be in place before unpickling the calls imports anything.
    return pickle.dumps((dict(environment), cloudpickle.dumps(calls)))


def execute(parcel: bytes) -> Any:
    environment, calls = pickle.loads(parcel)
    apply(_QUIET | environment)
    try:
        return [call() for call in pickle.loads(calls)][-1]
    except InputError as error:
        return Failure("input", "\n".join([str(error), *getattr(error, "__notes__", [])]))
    except StorageError as error:
        return Failure("passing" if error.passing else "storage", str(error))
    except Exception:
        return Failure("bug", traceback.format_exc())


def see_folder(store: Store, token: str) -> None:
    if not store.exists(token):
        raise InputError(
            f"the worker on {socket.gethostname()} does not see the driver's folder {store.location}. "
            "On a cluster, use an s3:// folder or a file system that all nodes share."
        )


def hold(load: Callable[[float], Any], cpus: float, gpus: float, times_out_of_memory: int) -> None:
    import torch

    from actors.memory import keep_freed_memory

    # Ray gives an actor one thread, whatever it reserved.
    torch.set_num_threads(max(1, min(math.floor(cpus), os.cpu_count() or 1)))
    keep_freed_memory()
    held = load(gpus)
    # On CPUs running out of memory raises nothing: Ray ends the replica, and its successor takes smaller batches.
    for _ in range(times_out_of_memory if hasattr(held, "halve_batch") else 0):
        held.halve_batch()
    _held.append(held)


def with_held(run: Callable[..., Any]) -> Callable[[], Any]:
    return functools.partial(_call_with_held, run)


def _call_with_held(run: Callable[..., Any]) -> Any:
    return run(_held[0])


@contextlib.contextmanager
def working_on(*prompt_ids: int) -> Iterator[None]:
    """Names the prompts in any error raised inside."""
    try:
        yield
    except Exception as error:
        shown = ", ".join(map(str, prompt_ids[:12])) + (", ..." if len(prompt_ids) > 12 else "")
        error.add_note(f"while working on prompt {shown}")
        raise
