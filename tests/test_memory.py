import pytest

from cvxmsbp import _memory

LAYOUTS = {
    "v2 container": ("0::/", {"memory.max": "1000000000"}),
    "v2 nested": ("0::/jobs/7", {"jobs/memory.max": "1000000000", "jobs/7/memory.max": "max"}),
    "v1 nested": (
        "5:cpu:/\n4:memory:/jobs/7",
        {"memory/jobs/7/memory.limit_in_bytes": "1000000000"},
    ),
    "v1 container": ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "1000000000"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_limit_of_a_control_group_is_seen(tmp_path, monkeypatch, layout):
    memberships, files = LAYOUTS[layout]
    for name, text in {"cgroup": memberships, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    assert list(_memory._group_limits()) == [10**9]
    assert _memory.free_memory() < 1e9
