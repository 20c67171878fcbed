"""Quotas of control groups, read from a tree that the test lays out."""

import pytest

from psfprep.runtime import machine

GB = 2**30
VERSION_2 = {"membership": "0::/job/step\n", "job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000",
             "job/memory.max": str(GB), "job/step/memory.max": "max"}  # fmt: skip
VERSION_1 = {"membership": "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n", "cpu/cpu.cfs_quota_us": "100000",
             "cpu/cpu.cfs_period_us": "100000", "memory/memory.limit_in_bytes": str(GB)}  # fmt: skip
UNLIMITED = VERSION_1 | {"cpu/cpu.cfs_quota_us": "-1", "memory/memory.limit_in_bytes": str(2**63 - 4096)}


@pytest.mark.parametrize(
    ("files", "cores", "memory"), [(VERSION_2, 1, 0.9), (VERSION_1, 1, 0.9), (UNLIMITED, 64, None), ({}, 64, None)]
)
def test_defaults_keep_within_the_quotas(monkeypatch, tmp_path, files, cores, memory):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUPS", str(tmp_path))
    monkeypatch.setattr(machine, "MEMBERSHIP", str(tmp_path / "membership"))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.available_cores(), machine.memory_quota_gb()) == (cores, memory)
