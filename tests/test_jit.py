"""The kernels' cache, and Ctrl-C inside a kernel."""

import subprocess
import sys
import time

import numba
import pytest

from cvxmsbp._jit import compile_progress, plain_interrupts
from cvxmsbp.convex.engines.base import Deadline

CALL = "from cvxmsbp.cpt.prox.pav import formula_terms as f; print(f(False, 0.5, 1.0, 4.0)[0])"
READ_ONLY = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError
tempfile.TemporaryFile = refuse
"""


@pytest.mark.parametrize("writable", [True, False])
def test_kernels_are_cached_only_where_a_folder_can_be_written(tmp_path, monkeypatch, writable):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = CALL if writable else READ_ONLY + CALL
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "2.0\n"
    assert bool(list(tmp_path.rglob("*.nbc"))) == writable


@pytest.mark.parametrize(
    ("cause", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (ValueError, SystemError)]
)
def test_only_ctrl_c_is_unwrapped(cause, raised):
    inner = SystemError()
    inner.__cause__ = cause()
    with pytest.raises(raised), plain_interrupts():
        raise SystemError from inner


def test_an_edit_to_a_called_kernel_reaches_its_cached_caller(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    head = "from cvxmsbp._jit import kernel\n"
    caller = "from inner import inner\n@kernel\ndef outer(): return inner()\nprint(outer())"
    (tmp_path / "outer.py").write_text(head + caller)
    for value in (1, 22):
        (tmp_path / "inner.py").write_text(f"{head}@kernel\ndef inner(): return {value}")
        assert int(subprocess.check_output([sys.executable, tmp_path / "outer.py"])) == value


def test_compiling_shows_progress_and_does_not_use_up_a_deadline(capsys):
    deadline, began = Deadline.after(100), time.perf_counter()
    function = numba.njit(lambda x: x + 1)
    with compile_progress(True):
        function(1)
    assert 100 - deadline.left() < time.perf_counter() - began - 1e-3
    assert "Compiling" in capsys.readouterr().err
    with compile_progress(True):
        function(2)
    with compile_progress(False):
        function(2.5)
    assert not capsys.readouterr().err
