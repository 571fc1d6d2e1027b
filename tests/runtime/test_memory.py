import pytest

from jaxcov._runtime import memory


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step/task",
            {"slurm/job/memory.max": 1000, "slurm/job/step/memory.max": "max"},
        ),
        ("0::/a/b", {"a/memory.max": 5000, "a/b/memory.max": 1000, "a/other/memory.max": 7}),
        ("4:cpu,memory:/job/step\n0::/", {"memory/job/memory.limit_in_bytes": 1000}),
        ("4:memory:/docker/not-mounted", {"memory/memory.limit_in_bytes": 1000}),
        (None, {"memory.max": 1000}),
    ],
)
def test_the_limit_is_the_smallest_among_the_enclosing_cgroups(
    membership, files, tmp_path, monkeypatch
):
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    if membership:
        (tmp_path / "membership").write_text(f"{membership}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit() == 1000
