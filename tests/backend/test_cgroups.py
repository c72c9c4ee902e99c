"""Memory limits, read from folders laid out as the kernel lays them out."""

import pytest

from umoea_jax.backend import cgroups, memory


@pytest.fixture
def left(tmp_path):
    def read(membership, mounts, files):
        lines = [f"30 1 0:9 {root} {tmp_path / at} rw shared:4 - {kind} none rw" for kind, root, at in mounts]
        for name, text in ({"cgroup": membership, "mountinfo": "\n".join(lines)} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return list(cgroups.memory_left(tmp_path))

    return read


def test_a_slurm_job_limits_the_step_inside_it(left):
    files = {
        "v2/slurm/job_7/step_0/memory.max": "max",
        "v2/slurm/job_7/memory.max": 4000,
        "v2/slurm/job_7/memory.current": 3000,
        "v2/slurm/job_7/memory.stat": "anon 1000\nactive_file 500\ninactive_file 1500",
        "v2/slurm/job_8/memory.max": 1,
        "v2/slurm/memory.max": 9000,
    }
    assert left("0::/slurm/job_7/step_0", [("ext4", "/", "."), ("cgroup2", "/", "v2")], files) == [3000, 9000]


def test_version_1_beside_other_controllers(left):
    files = {
        "memory/job/memory.limit_in_bytes": 4000,
        "memory/job/memory.usage_in_bytes": 1500,
        "memory/job/memory.stat": "inactive_file 100\ntotal_inactive_file 500",
        "memory/other/memory.limit_in_bytes": 1,
    }
    mounts = [("cgroup", "/", "cpu"), ("cgroup", "/", "memory"), ("cgroup2", "/", "unified")]
    assert left("4:memory:/job/task\n3:cpu,cpuacct:/other\n0::/", mounts, files) == [3000]


@pytest.mark.parametrize(("group", "expected"), [("/docker/a/inner", [500, 800]), ("/elsewhere", [800])])
def test_a_container_that_mounts_only_its_own_group(left, group, expected):
    files = {"memory/memory.limit_in_bytes": 800, "memory/inner/memory.limit_in_bytes": 500}
    assert left(f"4:memory:{group}", [("cgroup", "/docker/a", "memory")], files) == expected


def test_a_system_without_groups_has_no_limit(tmp_path):
    assert list(cgroups.memory_left(tmp_path)) == []


def test_the_guard_takes_the_tightest_limit(monkeypatch):
    monkeypatch.setattr(cgroups, "memory_left", lambda: [9000, 3000])
    assert memory.available_bytes() == 3000
