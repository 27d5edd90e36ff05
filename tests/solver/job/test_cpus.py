import os

import pytest

from ppdesym.solver.job import cpus

OLD = {"cpu/cpu.cfs_period_us": "100000\n"}
MACHINES = {
    "a container": ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
    "part of a CPU": ("0::/\n", {"cpu.max": "50000 100000\n"}, 1),
    "rounded up": ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
    "no quota": ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
    "more than there are": ("0::/\n", {"cpu.max": "9900000 100000\n"}, 64),
    "a parent's": ("0::/a/b:c\n", {"a/cpu.max": "400000 100000\n", "a/b:c/cpu.max": "800000 100000\n"}, 4),
    "version 1": ("5:cpuset:/\n4:cpu,cpuacct:/docker/12ab\n", OLD | {"cpu/cpu.cfs_quota_us": "300000\n"}, 3),
    "version 1, no quota": ("4:cpu,cpuacct:/\n", OLD | {"cpu/cpu.cfs_quota_us": "-1\n"}, 64),
    "unreadable": ("nonsense\n", {"cpu.max": ""}, 64),
    "not Linux": (None, {}, 64),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_default_thread_count_respects_a_quota(machine, tmp_path, monkeypatch):
    memberships, files, expected = MACHINES[machine]
    for name, text in (files | ({"cgroup": memberships} if memberships else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cpus, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(cpus, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert cpus.usable_cpus() == expected
