"""Keeping compiled programs between runs, in the user's cache folder."""

import os
import tempfile
import warnings

import jax
from platformdirs import user_cache_path

LIMIT = 2**29  # bytes; the least recently used programs go first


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
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # A damaged entry or a full disk costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
