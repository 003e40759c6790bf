"""How much memory is free, and the refusal of work that needs more."""

import resource
from pathlib import Path

import numpy as np
from mpi4py import MPI


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    """Raise on all ranks unless each can have its `needed` bytes more."""
    ranks = comm.allgather((MPI.Get_processor_name(), needed, *available_memory()))
    machines: dict[str, float] = {}
    for name, needs, _, _ in ranks:
        machines[name] = machines.get(name, 0) + needs
    for name, needs, shared, private in ranks:
        for wanted, free in ((machines[name], shared), (needs, private)):
            if wanted > free:
                raise MemoryError(
                    f"{what} needs about {wanted / 2**30:.1f} GiB more memory on {name}, where "
                    f"{free / 2**30:.1f} GiB are free. {remedy}"
                )


def available_memory() -> tuple[float, float]:
    """The free bytes of this machine or container, and those within this process's own limit."""
    shared = min(
        1024
        * (kernel_number("/proc/meminfo", "MemAvailable:") + kernel_number("/proc/meminfo", "SwapFree:")),
        kernel_number("/sys/fs/cgroup/memory.max")
        - kernel_number("/sys/fs/cgroup/memory.stat", "anon", missing=0),
    )
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    used = 1024 * kernel_number("/proc/self/status", "VmSize:", missing=0)
    return shared, np.inf if limit == resource.RLIM_INFINITY else limit - used


def kernel_number(path: str, label: str | None = None, missing: float = np.inf) -> float:
    """The number after a label in a file of the kernel, or the file's first."""
    try:
        words = Path(path).read_text().split()
        return float(words[words.index(label) + 1 if label else 0])
    except (OSError, ValueError):
        return missing
