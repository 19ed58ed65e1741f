"""What evodyn does to the process that it runs in, and what it needs of it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
GREEK = "dN[i]/dt = N[i] * (1 - α[i]^2 - N)\nspecies N = 0.5\ntrait α = 0.3 in [-0.9, 0.9]"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's.")


def python(*words, cwd=HERE, **variables):
    """What a new process prints, as bytes. It must succeed."""
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k and k != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, *words], env=kept | variables, cwd=cwd, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout


def test_importing_and_using_it_changes_only_the_64_bit_mode():
    script = """
import gc, os, sys, threading, warnings
import jax

def state():
    return dict(jax.config.values), dict(os.environ), gc.isenabled(), gc.get_threshold()

jax.config.update("jax_enable_x64", True)
before, filters = state(), list(warnings.filters)
jax.config.update("jax_enable_x64", False)
import evodyn as ed
assert (state(), warnings.filters) == (before, filters)
assert "evodyn._ecology" not in sys.modules and threading.active_count() == 1
assert all(getattr(ed, name).__name__ == name for name in ed.__all__)
assert not {"matplotlib", "dask", "distributed"} & set(sys.modules)

def growth(trait, env, p):
    assert gc.isenabled()
    return 1 - env.total("N")

before = state()
ed.attractor(ed.Model(ed.Species("N", growth, 0.5), time="continuous"))
assert state() == before
print("unchanged")
"""
    assert python("-c", script).strip() == b"unchanged"


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_users_own_jax_settings_break_no_call(backend):
    assert python("strict_user.py", EVODYN_BACKEND=backend).strip() == b"all right"


def test_a_kernel_fits_the_stack_of_a_small_thread():
    script = """
import threading
import numpy as np, evodyn as ed

R = ed.Variable("R", lambda env, p: 0.5 * env["R"] + 0.5 / (1 + env.total("N")), np.ones(125))
N = ed.Species("N", lambda trait, env, p: 2 * env["R"].mean(), 0.5)
model = ed.Model([N], variables=[R], time="discrete")
ed.simulate(model, until=300)  # Compiling is not the kernel's own work.
threading.stack_size(2**19)
job = threading.Thread(target=lambda: print(ed.simulate(model, until=300).N.values[-1].item()))
job.start()
job.join()
"""
    assert float(python("-c", script)) == pytest.approx(1)


@pytest.mark.parametrize("page", ["cp1252", "cp437"])
def test_the_command_line_prints_in_a_windows_code_page(page, tmp_path):
    (tmp_path / "m.txt").write_text(GREEK.replace("α", "λ"), "utf-8")
    words = "-m", "evodyn", "evolve", "m.txt", "λ=0.3"
    printed = python(*words, cwd=tmp_path, PYTHONIOENCODING=page, EVODYN_CACHE="off")
    assert rb"\u03bb" in printed


def test_a_fit_prints_in_a_windows_code_page():
    script = """
import evodyn as ed
text = "dN[i]/dt = N[i] * (1 - (x[i] - a)^2 - N); species N = 1; trait x = 0 in [-1, 1]; a = 0"
print(ed.fit(ed.Model.from_equations(text), {"x": [0.1, 0.3]}, {"a": 0.1}, errors=0.001))
"""
    assert b"chi-square: 20000" in python("-c", script, PYTHONIOENCODING="cp1252")


def cache_folder(**variables):
    script = "from evodyn._cli.process import prepare_process; prepare_process(); import jax; "
    script += "print(jax.config.jax_compilation_cache_dir)"
    return python("-c", script, **variables).decode().strip()


@linux_only
def test_the_command_line_chooses_a_compilation_cache(tmp_path):
    home = str(tmp_path)
    assert cache_folder(XDG_CACHE_HOME=home) == str(tmp_path / "evodyn" / "compiled")
    assert cache_folder(XDG_CACHE_HOME=home, EVODYN_CACHE="off") == "None"
    assert cache_folder(XDG_CACHE_HOME=home, JAX_COMPILATION_CACHE_DIR=home) == home
    (tmp_path / "file").touch()
    assert cache_folder(XDG_CACHE_HOME=str(tmp_path / "file")) == "None"


@linux_only
def test_a_half_written_entry_does_not_end_caching(tmp_path):
    folder = tmp_path / "evodyn" / "compiled"
    folder.mkdir(parents=True)
    (folder / "jit_block-0123-cache").write_bytes(b"half")
    (tmp_path / "m.txt").write_text(GREEK, "utf-8")
    words = "-m", "evodyn", "evolve", "m.txt", "α=0.3"
    python(*words, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path), EVODYN_BACKEND="xla")
    entries = [path.name for path in folder.glob("*-cache")]
    assert entries and "jit_block-0123-cache" not in entries
