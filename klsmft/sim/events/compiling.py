"""Numba's machine code, kept in klsmft's cache. One entry works for every model and lattice.

Numba's own cache would write beside the source, and miss a change in a function that is called from
another file.
"""

import contextlib
import pickle
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, serialize

from klsmft.compiled import cache
from klsmft.compiled.keys import key_without_jax
from klsmft.progress import working

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime nothing can be allocated, and no time goes into counting references.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_ONE_AT_A_TIME = threading.Lock()
_COMPILING_SECONDS = 8


def compiled(function: Function) -> Function:
    """Compile with Numba, so that the function releases the GIL and threads can run it at once."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Like `compiled`, but inlined into its callers. This is for the parts of the inner loop."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def machine_code(function: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The entry point of a `compiled` function for arguments of these types, cached on disk.

    It does not check the types again, and would misread arguments of any others.
    """
    signature = tuple(map(numba.typeof, arguments))
    with _ONE_AT_A_TIME:
        if signature not in function.overloads:
            made_by = numba.__version__, function.targetctx.codegen().magic_tuple()
            key = cache.folder() and key_without_jax(function.py_func, str(signature), made_by)
            if not (key and _load(function, key)):
                with working("compiling (once for all models)", expected=_COMPILING_SECONDS):
                    function.compile(signature)
                with contextlib.suppress(Exception):
                    if key:
                        cache.save(key, serialize.dumps(function.overloads[signature]._reduce()))
        return cast(Callable[..., Any], function.overloads[signature].entry_point)


def _load(function: Any, key: str) -> bool:
    with contextlib.suppress(Exception):  # whatever the reason, compiling is the remedy
        if saved := cache.load(key):
            context = function.targetctx
            context.refresh()
            function.add_overload(compiler.CompileResult._rebuild(context, *pickle.loads(saved)))
            return True
    return False
