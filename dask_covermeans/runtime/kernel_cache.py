"""Compiled kernels on disk. A cache that is shared, damaged, full or read-only costs only time.

numba's own cache has an index that two processes can leave pointing at each other's code, and it
misses edits to callees in other files. Here an entry is one file, named by a hash of all that its
code depends on, and checked when it is read.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils

_PACKAGE = Path(__file__).parent.parent
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\w+)?", re.MULTILINE)
_COMPILED = re.compile(rb"jit import|import numba|from numba")
_CHECKSUM_BYTES = 32


class KernelCache(caching.NullCache):
    """The entries of one kernel, behind the interface of numba's caches."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._entry_name(signature, context.codegen())
        for folder in cache_folders():
            with contextlib.suppress(OSError):
                entry = (folder / name).read_bytes()
                payload = entry[_CHECKSUM_BYTES:]
                if entry[:_CHECKSUM_BYTES] == _checksum(name, payload):
                    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        name = self._entry_name(signature, compiled.codegen)
        payload = serialize.dumps(compiled._reduce())
        for folder in cache_folders():
            draft = folder / f"{uuid.uuid4().hex}.partial"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(_checksum(name, payload) + payload)
                draft.replace(folder / name)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    draft.unlink()

    def _entry_name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        key = (
            function.__module__,
            _source_digest(Path(function.__code__.co_filename)),
            str(sigutils.normalize_signature(signature)[0]),
            codegen.magic_tuple(),  # the processor
            getattr(numba.config, "BOUNDSCHECK", None),
            (sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__),
        )
        return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"


def cache_folders() -> list[Path]:
    """Where entries are looked for. They are saved in the first that takes them."""
    if chosen := getattr(numba.config, "CACHE_DIR", None):
        return [Path(chosen) / "dask-covermeans"]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__", Path(home) / "dask-covermeans"]


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


@cache
def _source_digest(module: Path) -> str:
    """A hash of a module with kernels, and of those that it imports, however indirectly."""
    source = module.read_bytes()
    digest = hashlib.sha256(source)
    for dots, name, first_member in _RELATIVE_IMPORT.findall(source.decode()):
        base = module.parents[len(dots) - 1].joinpath(*filter(None, name.split(".")))
        imported = base / f"{first_member}.py" if base.is_dir() else base.with_suffix(".py")
        if imported.is_file():
            text = imported.read_bytes()  # even without kernels, it may hold their constants
            digest.update(_source_digest(imported).encode() if _COMPILED.search(text) else text)
    return digest.hexdigest()
