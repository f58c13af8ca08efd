"""The one place that imports Numba. `import cvxmsbp` does not reach it; the first solve does.

Numba trusts its cache of machine code: a damaged file ends in a traceback or a crash, and a
kernel stays stale when only a kernel that it calls has changed. The cache here carries a checksum
in each file, and one stamp for the whole package.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

_F = TypeVar("_F", bound=Callable[..., Any])

# Reordered sums let loops use SIMD. Infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_KERNEL_FOLDERS = ("cpt", "convex", "search")


def kernel(function: _F) -> _F:
    """Compile `function` on first use, and cache it on disk where some folder can be written."""
    compiled = numba.njit(**_OPTIONS)(function)
    # Without a folder, or under a Numba whose cache differs, each process compiles for itself.
    with suppress(RuntimeError, AttributeError, TypeError):
        compiled._cache = _CheckedCache(function)
    return compiled


@cache
def _source_stamp() -> bytes:
    """Return a digest of every source file that defines a kernel."""
    digest = hashlib.sha256()
    for folder in _KERNEL_FOLDERS:
        for path in sorted(Path(__file__).with_name(folder).rglob("*.py")):
            source = path.read_bytes()
            if b"@kernel" in source or b"def curve_terms" in source:
                digest.update(source)
    return digest.digest()


class _CheckedFiles(IndexDataCacheFile):
    """Cache files that count as missing when they are damaged."""

    def _dump(self, item: Any) -> bytes:
        # Unpickling ignores whatever follows the pickle.
        pickled = super()._dump(item)
        return pickled + hashlib.sha256(pickled).digest()

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # A damaged pickle can raise anything.
            return {}

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(stored[:-_CHECKSUM_BYTES]).digest() != stored[-_CHECKSUM_BYTES:]:
            return None
        return super()._load_data(name)


class _CheckedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, _source_stamp())

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full disk only costs the next process a compilation.
        with suppress(OSError):
            super().save_overload(signature, compiled)
