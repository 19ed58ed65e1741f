"""What the command line sets up for its own process. The library sets none of it."""

import io
import os
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import jax
from platformdirs import user_cache_path

CACHE_LIMIT = 2**29  # bytes; the least recently used programs go first
SMALL_LOOP = 2**22  # bytes touched in one pass


def prepare_process() -> None:
    """Call it before JAX computes anything. No setting of the user's own is overridden."""
    _escape_what_cannot_be_printed()
    _compile_small_loops_whole()
    _use_compilation_cache()


def _escape_what_cannot_be_printed() -> None:
    """Windows gives redirected output a code page, which lacks such letters as α."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _compile_small_loops_whole() -> None:
    """Let XLA turn a loop over small arrays into one kernel, as it does by default from JAX 0.12.

    Otherwise each operation is dispatched on its own, and a step takes ten times as long.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in flags:
        option = f"xla_cpu_small_while_loop_byte_threshold={SMALL_LOOP}"
        if not flags or flags.lstrip().startswith("--"):  # Otherwise it names a file of flags.
            os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={option}".strip()


def _use_compilation_cache() -> None:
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
    _remove_unfinished_entries(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", CACHE_LIMIT)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    # A damaged entry or a full disk costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _remove_unfinished_entries(folder: Path) -> None:
    """JAX writes an entry and then its time. One with no time would stop all later writing."""
    for entry in folder.glob("*-cache"):
        if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
            with suppress(OSError):  # Another process may be writing it, or removing it too.
                entry.unlink()
