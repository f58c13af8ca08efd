import os
from pathlib import Path

import pytest

from cvxmsbp._files import write_whole

NAMES = ["report.html", "orders.csv", "holdings.csv"]


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_replaced_file_keeps_its_permissions(mode, tmp_path):
    path = tmp_path / "orders.csv"
    path.write_text("old")
    path.chmod(mode)
    write_whole({path: "new"})
    assert (contents(tmp_path), path.stat().st_mode & 0o777) == ({"orders.csv": "new"}, mode)


@pytest.mark.parametrize("locked", NAMES)
def test_one_locked_file_leaves_all_as_they_were(locked, tmp_path, monkeypatch):
    for name in NAMES[:2]:
        (tmp_path / name).write_text("old")
    replace = os.replace

    def unless_locked(source, target):
        if locked in (Path(source).name, Path(target).name):
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_locked)
    with pytest.raises(PermissionError, match=f"{locked} could not be written.*close it"):
        write_whole({tmp_path / name: "new" for name in NAMES})
    assert contents(tmp_path) == dict.fromkeys(NAMES[:2], "old")
