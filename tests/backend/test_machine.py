"""Memory and cores, on imitations of other machines."""

import math
import os

import pytest
from conftest import need

from morgpu.backend import machine, threads

GB = 10**9
MACHINES = {
    "version 2, container": ("0::/", {"memory.max": GB, "cpu.max": "150000 100000"}),
    "version 2, Slurm": (
        "0::/slurm/job_7/step_0",
        {
            "slurm/job_7/memory.max": GB,
            "slurm/job_7/cpu.max": "200000 100000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_8/memory.max": 1,
        },
    ),
    "version 1, container with the host's name for it": (
        "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
        {"memory/memory.limit_in_bytes": GB, "cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000},
    ),
    "version 1, Slurm": (
        "4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7\n0::/",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": GB,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 100001,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.fixture
def imitate(tmp_path, monkeypatch):
    def imitate(own_groups, files):
        for name, content in (files | ({"own": own_groups} if own_groups else {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        monkeypatch.setattr(machine, "_GROUPS", tmp_path)
        monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")

    return imitate


@pytest.mark.parametrize("name", MACHINES)
def test_the_limits_of_control_groups(imitate, name):
    imitate(*MACHINES[name])
    assert machine.host_memory.__wrapped__() == GB
    assert machine.core_quota.__wrapped__() == 2


def test_a_machine_without_groups_or_sysconf(imitate, monkeypatch):
    imitate(None, {})
    total = need("psutil").virtual_memory().total
    assert machine.host_memory.__wrapped__() == pytest.approx(total, rel=0.01)
    monkeypatch.delattr(os, "sysconf")
    assert machine.host_memory.__wrapped__() == total
    assert machine.core_quota.__wrapped__() == math.inf


@pytest.mark.parametrize(
    ("setting", "quota", "expected"), [(None, math.inf, 8), ("3,2", math.inf, 3), ("x", 99, 8), (None, 4, 4)]
)
def test_cores_with_a_blas_that_does_not_tell(monkeypatch, setting, quota, expected):
    for name in machine._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if setting:
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(threads, "_blas", list)
    monkeypatch.setattr(threads, "core_quota", lambda: quota)
    assert threads.cores() == expected
