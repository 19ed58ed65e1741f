"""What importing evodyn does, in a new process."""

import os
import subprocess
import sys

import pytest

REPORT = """
import sys, jax, evodyn
assert "evodyn._ecology" not in sys.modules
assert jax.numpy.ones(1).dtype == "float64"
assert all(getattr(evodyn, name).__name__ == name for name in evodyn.__all__)
assert not {"matplotlib", "dask", "distributed"} & set(sys.modules)
print(jax.config.jax_compilation_cache_dir)
"""


def cache_folder(**variables):
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    command = [sys.executable, "-c", REPORT]
    return subprocess.check_output(command, env=kept | variables, text=True).strip()


@pytest.mark.skipif(sys.platform != "linux", reason="The cache folder differs by system.")
def test_the_compilation_cache(tmp_path):
    home = str(tmp_path)
    assert cache_folder(XDG_CACHE_HOME=home) == str(tmp_path / "evodyn" / "compiled")
    assert cache_folder(XDG_CACHE_HOME=home, EVODYN_CACHE="off") == "None"
    assert cache_folder(XDG_CACHE_HOME=home, JAX_COMPILATION_CACHE_DIR=home) == home
    (tmp_path / "file").touch()
    assert cache_folder(XDG_CACHE_HOME=str(tmp_path / "file")) == "None"
