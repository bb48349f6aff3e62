"""Running a JAX function as code that is compiled once, for this process and for later ones.

JAX's own cache saves only the compiling. Deriving the equations and tracing them take as long, so
the finished executable is kept under a key that is known before either.
"""

import contextlib
import functools
import gc
import pickle
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from klsmft.compiled import cache
from klsmft.compiled.keys import key_of
from klsmft.progress import working

Options = tuple[tuple[str, Any], ...]

QUICK_TO_COMPILE: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 4),
)
"""For XLA on a CPU. These halve the wait, and the solvers run no slower for it."""

_ONE_AT_A_TIME = threading.RLock()

_PROC = Path("/proc")
_FEW_EXECUTABLES = 16
"""So few are never dropped: they cannot be what fills the memory maps, and may all be in use."""


def executable(
    function: Callable[..., Any],
    statics: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
    options: Options = QUICK_TO_COMPILE,
    device: Any = None,
) -> Callable[..., Any]:
    """Compiled code for ``function(*statics, *arguments)``, to be called with the arguments alone.

    It takes any arguments of these shapes and types. The function must stand at the top level of
    its module, because its name identifies it in the cache.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype.str) for leaf in leaves)
    device = device or jax.local_devices()[0]
    if options == QUICK_TO_COMPILE and jax.config.read("jax_disable_most_optimizations"):
        options = options[:1]  # the others would optimise more than that setting asks for
    with _ONE_AT_A_TIME:
        return _executable(function, statics, structure, shapes, options, device)


@functools.lru_cache(maxsize=256)
def _executable(
    function: Callable[..., Any],
    statics: tuple[Hashable, ...],
    structure: Any,
    shapes: tuple[tuple[tuple[int, ...], str], ...],
    options: Options,
    device: Any,
) -> Callable[..., Any]:
    """Load the code from the cache folder; or else compile it, and save it there."""
    _make_room()
    hardware = (str(device), device.device_kind, device.client.platform_version)
    parts = function, statics, str(structure), shapes, options, hardware
    key = cache.folder() and key_of(*parts)
    if key and (saved := cache.load(key)):
        with contextlib.suppress(Exception):  # whatever the reason, compiling is the remedy
            return _loaded(saved, device)

    arguments = structure.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)
    with working("compiling (once for these rules and this size)"), jax.default_device(device):
        lowered = jax.jit(functools.partial(function, *statics)).lower(*arguments)
        compiled = _compiled(lowered, dict(options if device.platform == "cpu" else ()))
    if key and key == key_of(*parts):  # tracing imports modules, which may have changed meanwhile
        with contextlib.suppress(Exception):
            uses_lapack = "lapack_" in lowered.as_text()
            cache.save(key, pickle.dumps((uses_lapack, serialize_executable.serialize(compiled))))
    return compiled


def _make_room() -> None:
    """Drop the executables in memory if three quarters of the process's memory maps are taken.

    Linux allows 65,530 maps by default, and XLA aborts the process beyond that. An executable can
    take hundreds. One that is needed again is loaded from the cache folder.
    """
    if _executable.cache_info().currsize <= _FEW_EXECUTABLES:
        return
    try:
        used = (_PROC / "self/maps").read_bytes().count(b"\n")
        allowed = int((_PROC / "sys/vm/max_map_count").read_text())
    except (OSError, ValueError):  # not Linux
        return
    if used > 0.75 * allowed:
        _executable.cache_clear()
        gc.collect()


def _compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with these options, leaving out any that this release of XLA refuses.

    If its error names none of them, all are left out.
    """
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        if not options:
            raise
        others = {name: value for name, value in options.items() if name not in str(error)}
        return _compiled(lowered, others if others != options else {})


def _loaded(saved: bytes, device: Any) -> Callable[..., Any]:
    uses_lapack, (code, inputs, outputs) = pickle.loads(saved)
    # JAX links LAPACK only when it lowers a call to it. Without that, the loaded code would crash.
    if uses_lapack:
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
