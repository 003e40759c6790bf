"""The memory that is free, read from made-up trees of the kernel's files, and meshes that exceed it."""

import resource

import dolfinx
import numpy as np
import pytest
from problems import COMM, nested_pair, raises_on_all_ranks

import lod_fenicsx as lod
from lod_fenicsx.runtime import memory

GIB = 2**30
UNLIMITED = 2**63 - 4096  # How version 1 says that there is no limit.
JOB = "slurm/uid_7/job_1"


def version_1(limit, inherited=UNLIMITED):
    held = f"rss 0\ncache {9 * GIB}\ntotal_rss {GIB // 2}\ntotal_shmem {GIB // 2}\n"
    return {"memory.limit_in_bytes": limit, "memory.stat": f"hierarchical_memory_limit {inherited}\n{held}"}


def version_2(limit, anon=GIB // 2):
    return {"memory.max": limit, "memory.stat": f"anon {anon}\nfile {9 * GIB}\nshmem {GIB // 2}\n"}


@pytest.mark.parametrize(
    ("membership", "top", "groups", "free"),
    [
        ("0::/", "/", {"v2": version_2(4 * GIB)}, 3),
        ("0::/a", "/", {"v2/a": version_2("max"), "v2/b": version_2(2 * GIB)}, 64),
        ("0::/a", "/", {"v2/a": version_2(500 * GIB)}, 64),
        (
            f"0::/{JOB}/step/task",
            "/",
            {f"v2/{JOB}": version_2(8 * GIB), f"v2/{JOB}/step": version_2("max")},
            7,
        ),
        ("0::/a/b", "/", {"v2/a": version_2(8 * GIB, anon=11 * GIB // 2), "v2/a/b": version_2(5 * GIB)}, 2),
        ("0::/a/b", "/", {"v2/a": version_2(8 * GIB), "v2/a/b": version_2(5 * GIB)}, 4),
        (
            f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step\n0::/",
            "/",
            {
                f"v1/{JOB}": version_1(6 * GIB),
                f"v1/{JOB}/step": version_1(UNLIMITED),
                "v1/other": version_1(1),
            },
            5,
        ),
        ("4:memory:/docker/c0ffee", "/docker/c0ffee", {"v1": version_1(3 * GIB)}, 2),
        ("4:memory:/pod/c0ffee", "/pod/c0ffee", {"v1": version_1(UNLIMITED, inherited=4 * GIB)}, 3),
        ("4:memory:/elsewhere", "/docker/c0ffee", {"v1": version_1(3 * GIB)}, 64),
        ("", "/", {}, 64),
    ],
)
def test_the_tightest_limit_above_the_process_counts(tmp_path, membership, top, groups, free):
    mounts = [
        "22 1 8:1 / / rw,relatime shared:1 - ext4  rw",
        f"30 22 0:26 {top} {tmp_path}/v2 rw,nosuid shared:4 master:1 - cgroup2 cgroup2 rw,nsdelegate",
        f"31 22 0:27 {top} {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
        f"32 22 0:28 {top} {tmp_path}/v1 rw - cgroup cgroup rw,memory",
    ]
    tree = groups | {
        "proc": {"meminfo": f"MemFree: 1 kB\nMemAvailable: {60 * 2**20} kB\nSwapFree: {4 * 2**20} kB"},
        "proc/self": {"cgroup": membership, "mountinfo": "\n".join(mounts)},
    }
    for folder, files in tree.items():
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (tmp_path / folder / name).write_text(str(text))
    assert memory.available_memory(tmp_path / "proc")[0] == free * GIB


def test_without_the_kernels_files_nothing_is_refused(tmp_path):
    assert memory.available_memory(tmp_path)[0] == np.inf


@pytest.fixture(params=[(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")], ids=["-v", "-d"])
def one_more_gib(request):
    """As under `ulimit`."""
    kind, label = request.param
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (1024 * int(memory.kernel_number("/proc/self/status", label)) + GIB, before[1]))
    yield
    resource.setrlimit(kind, before)


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_too_many_refinements_are_refused(one_more_gib, cell):
    coarse, _ = nested_pair(cell, 4, 1)
    for times in (22 + COMM.size, np.int64(64), 10**9):
        with raises_on_all_ranks(MemoryError, f"cells needs about .* GiB.*fewer than {times} times"):
            lod.refine(coarse, times)
    assert isinstance(lod.refine(coarse, 1).mesh, dolfinx.mesh.Mesh)


def test_too_large_an_array_is_refused(one_more_gib):
    for values, refine in [
        (np.ones((16, 16)), 125 * COMM.size),
        (np.ones((4, 4, 4)), np.int32(2**30)),
        (np.ones(4), 10**30),
        (np.broadcast_to(1.0, (2000, 2000, 2000)), 1),
    ]:
        with raises_on_all_ranks(MemoryError, "cells needs about .* GiB.*Lower refine"):
            lod.meshes_from_array(values, block=2, refine=refine)
