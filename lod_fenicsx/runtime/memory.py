"""How much memory is free, and the refusal of work that needs more."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    """Raise on all ranks unless each can have its `needed` bytes more."""
    for name, wanted, free in _shortages(comm, needed):
        raise MemoryError(
            f"{what} needs about {wanted / 2**30:.3g} GiB more memory on {name}, where "
            f"{max(free, 0) / 2**30:.3g} GiB are free. {remedy}"
        )


def has_memory(comm: MPI.Comm, needed: float) -> bool:
    return not _shortages(comm, needed)


def _shortages(comm: MPI.Comm, needed: float) -> list[tuple[str, float, float]]:
    """The machines or processes that lack memory, with the bytes that they want and that they have."""
    ranks = comm.allgather((MPI.Get_processor_name(), needed, *available_memory()))
    machines: dict[str, float] = {}
    for name, needs, _, _ in ranks:
        machines[name] = machines.get(name, 0) + needs
    return [
        (name, wanted, free)
        for name, needs, shared, private in ranks
        for wanted, free in ((machines[name], shared), (needs, private))
        if wanted > free
    ]


def available_memory(proc: Path = Path("/proc")) -> tuple[float, float]:
    """The free bytes of this machine, container or job, and those within this process's own limits."""
    machine = 1024 * sum(kernel_number(proc / "meminfo", label) for label in ("MemAvailable:", "SwapFree:"))
    shared = min([machine, *map(_free_in_group, _control_groups(proc))])
    private = np.inf
    for kind, label in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            private = min(private, limit - 1024 * kernel_number(proc / "self/status", label, missing=0))
    return shared, private


def _control_groups(proc: Path) -> Iterator[Path]:
    """The folders of our memory cgroups and of all above them: SLURM limits a job, not its tasks."""
    groups = {}
    for line in _text(proc / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in _text(proc / "self/mountinfo").splitlines():
        _, _, _, top, mount, *_, kind, _, options = line.split(" ")
        has_memory = kind == "cgroup2" or "memory" in options.split(",")
        # A container mounts only its own part of the hierarchy, from `top` down.
        if kind in groups and has_memory and groups[kind].is_relative_to(top):
            own = groups[kind].relative_to(top)
            yield from (Path(mount, level) for level in (own, *own.parents))


def _free_in_group(folder: Path) -> float:
    """A cgroup's limit less what it holds. Cached files do not count, since the kernel gives them up."""
    statistics = folder / "memory.stat"
    if (folder / "memory.max").exists():
        limit, held = kernel_number(folder / "memory.max"), ("anon", "shmem")
    else:  # Version 1. This limit includes those of the groups that a container cannot see.
        inherited = kernel_number(statistics, "hierarchical_memory_limit")
        limit = min(inherited, kernel_number(folder / "memory.limit_in_bytes"))
        held = ("total_rss", "total_shmem")
    return limit - sum(kernel_number(statistics, label, missing=0) for label in held)


def kernel_number(path: str | Path, label: str | None = None, missing: float = np.inf) -> float:
    """The number after a label in a file of the kernel, or the file's first."""
    words = _text(Path(path)).split()
    try:
        return float(words[words.index(label) + 1 if label else 0])
    except (IndexError, ValueError):
        return missing


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
