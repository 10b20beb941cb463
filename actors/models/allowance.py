"""The CPUs and memory that this process may use, which in a container or a SLURM job is not the machine's."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_PROC = Path("/proc/self")
# The limit, the usage, and the prefix of hierarchical counts in memory.stat: cgroup v2, then v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def usable_cpus() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    if given := _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE"):
        counts.append(given)
    for group in _cgroups("cpu"):
        words = _words(group / "cpu.max") or [
            word for name in ("quota", "period") for word in _words(group / f"cpu.cfs_{name}_us")
        ]
        if len(words) == 2 and words[0].isdecimal():
            counts.append(int(words[0]) // int(words[1]))
    return max(1, min(counts))


def memory_limit() -> int:
    machine = psutil.virtual_memory().total
    return min(machine, _slurm_memory() or machine, *(limit for limit, _ in _cgroup_memory()))


def free_memory() -> int:
    """The bytes that can still be taken before the machine, or any limit on this job, runs out."""
    free = [psutil.virtual_memory().available, *(limit - used for limit, used in _cgroup_memory())]
    given = _slurm_memory()
    # Where no cgroup enforces SLURM's limit, it ends a job by the resident memory of its processes.
    if given and all(given < limit for limit, _ in _cgroup_memory()):
        free.append(given - _resident_in_job())
    return max(0, min(free))


def _cgroup_memory() -> Iterator[tuple[int, int]]:
    """Each limit and its usage, less the cached files, which the kernel gives back."""
    for group in _cgroups("memory"):
        words = _words(group / "memory.stat")
        counts = dict(zip(words[::2], words[1::2], strict=False))
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            if (limit := "".join(_words(group / limit_file))).isdecimal():
                files = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                yield int(limit), max(0, int("".join(_words(group / usage_file)) or 0) - files)


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and all above it. SLURM limits the job, and runs a task some levels below."""
    paths = {}
    for line in _lines(_PROC / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(_PROC / "mountinfo"):
        fields = line.split()
        root, mount, kind, options = fields[3], fields[4], fields[-3], fields[-1].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            # A container may have only its own part of the tree mounted.
            own = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from (mount / level for level in (own, *own.parents))


def _slurm_memory() -> int:
    megabytes = (
        _slurm("MEM_PER_NODE")
        or _slurm("MEM_PER_CPU") * (_slurm("CPUS_ON_NODE") or usable_cpus())
        or _slurm("MEM_PER_GPU") * _slurm("GPUS_ON_NODE")
    )
    return megabytes * 2**20


def _resident_in_job() -> int:
    job, total = os.environ.get("SLURM_JOB_ID"), 0
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.pid == os.getpid() or (job and process.environ().get("SLURM_JOB_ID") == job):
                total += process.memory_info().rss
    return total


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _words(file: Path) -> list[str]:
    return " ".join(_lines(file)).split()
