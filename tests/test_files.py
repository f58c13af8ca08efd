import os
import shutil
from itertools import count
from pathlib import Path

import pytest

from cvxmsbp._files import write_file, write_run
from cvxmsbp.errors import InputError

OLD = dict.fromkeys(["report.html", "orders.csv", "wealth.csv"], "old")
NEW = dict.fromkeys(["report.html", "orders.csv", "holdings.csv"], "new")
# The beginnings of files that the releases without a list wrote.
UNLISTED = {
    "report.html": '<!DOCTYPE html>\n<html lang="en"><head><title>x</title><style>\n'
    "body { font: 15px/1.5 system-ui",
    "orders.csv": "asset,price,shares_held,shares_to_trade,amount,weight\n",
    "holdings.csv": "asset,shares,amount\nA,1,2\n(cash),,3\n",
    "strategy-bold.toml": "# The strategy of the report in this folder. The next report",
}


def contents(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*") if path.is_file()}


def tree(folder):
    return {path: path.is_file() and path.read_text() for path in folder.rglob("*")}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_new_file_takes_the_permissions_of_the_old(mode, tmp_path):
    write_run(tmp_path, OLD)
    path = tmp_path / "orders.csv"
    path.chmod(mode)
    aside = write_run(tmp_path, NEW)
    write_file(path, "newer")
    assert [p.stat().st_mode & 0o777 for p in (path, aside / path.name)] == [mode, mode]


def test_runs_in_one_second_each_keep_their_files(tmp_path):
    asides = [write_run(tmp_path, {"report.html": str(k)}) for k in range(4)]
    assert [contents(folder)["report.html"] for folder in [*asides[1:], tmp_path]] == list("0123")


@pytest.mark.parametrize("error", [PermissionError(13, "Permission denied"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", range(8))
def test_a_failure_at_any_move_leaves_all_as_it_was(error, step, tmp_path, monkeypatch):
    write_run(tmp_path, OLD)
    before, replace, calls = tree(tmp_path), os.replace, count()

    def failing(source, target):
        fails = next(calls) == step
        if not fails or isinstance(error, KeyboardInterrupt):
            replace(source, target)
        if fails:
            raise error

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(type(error), match="close it" if isinstance(error, OSError) else None):
        write_run(tmp_path, NEW)
    assert tree(tmp_path) == before


def test_a_kill_at_any_move_mixes_nothing_and_the_next_run_tidies_up(tmp_path, monkeypatch):
    write_run(folder := tmp_path / "out", OLD)
    replace, killed = os.replace, []

    def copying(source, target):
        killed.append(shutil.copytree(folder, tmp_path / str(len(killed))))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        write_run(folder, NEW)
    assert len(killed) == 8
    for state in killed:
        left = contents(state)
        assert left.items() <= OLD.items() or left.items() <= NEW.items()
        assert "report.html" not in left or left in (OLD, NEW)
        write_run(state, {"report.html": "last"})
        assert contents(state) == {"report.html": "last"}
        assert OLD in [contents(aside) for aside in state.glob("earlier-*")]
        assert not list(state.glob(".*draft*"))


def test_an_earlier_releases_files_move_and_the_users_stay(tmp_path):
    own = {"trades.csv": "date,ticker\n", "strategy.toml": "version = 1\n"}
    for name, text in (UNLISTED | own).items():
        (tmp_path / name).write_text(text)
    assert contents(write_run(tmp_path, NEW)) == UNLISTED
    assert contents(tmp_path) == NEW | own


@pytest.mark.parametrize("make", [Path.mkdir, Path.touch])
def test_what_we_did_not_write_is_refused(make, tmp_path):
    write_run(tmp_path, OLD)
    make(tmp_path / "holdings.csv")
    before = tree(tmp_path)
    with pytest.raises(InputError, match="has holdings"):
        write_run(tmp_path, NEW)
    assert tree(tmp_path) == before
