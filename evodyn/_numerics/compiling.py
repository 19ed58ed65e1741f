"""Settings of the compiler, none of which overrides a user's own."""

import gc
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
from platformdirs import user_cache_path

LIMIT = 2**29  # bytes; the least recently used programs go first
SMALL_LOOP = 2**22  # bytes touched in one pass
OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # The older generator compiles a third sooner.
    "xla_backend_optimization_level": 1,  # A fifth sooner, and the code is as fast.
    "xla_cpu_experimental_ynn_fusion_type": "",  # Such a call would keep a loop from being whole.
}


def compile_small_loops_whole() -> None:
    """Let XLA turn a loop over small arrays into one kernel, as it does by default from JAX 0.12.

    Otherwise each operation is dispatched on its own, and a step takes ten times as long. XLA
    reads the flag when it first computes something.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in flags:
        option = f"xla_cpu_small_while_loop_byte_threshold={SMALL_LOOP}"
        if not flags or flags.lstrip().startswith("--"):  # Otherwise it names a file of flags.
            os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={option}".strip()


@contextmanager
def without_collecting() -> Iterator[None]:
    """Tracing makes so many objects that the search for garbage would take a tenth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def compile_quickly(lowered: Any) -> Any:
    """With those of `OPTIONS` that this XLA still has."""
    return lowered.compile(dict(filter(_is_known, OPTIONS.items())))


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache, unless the user has set one up or turned it off."""
    settings = jax.config.values
    if (
        os.environ.get("EVODYN_CACHE", "").strip().lower() in ("0", "off", "no", "false")
        or settings["jax_compilation_cache_dir"] is not None
        or not settings["jax_enable_compilation_cache"]
    ):
        return
    try:
        folder = user_cache_path("evodyn", appauthor=False) / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return  # Without a writable home, everything is compiled anew.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", LIMIT)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    # A damaged entry or a full disk costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
