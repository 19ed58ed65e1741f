"""Time evodyn beside its baselines. Run it on an idle machine: python benchmarks/run.py [PART…]"""

import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import with_numba
import with_scipy
from numpy.testing import assert_allclose
from workloads import ideal_free, plot, survey

import evodyn as ed

HERE = Path(__file__).parent


def timed(work, repeats=3):
    """The result, and the least time over the repeats. With several, the first warms up."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)


def row(work, ours, baseline, theirs):
    ratio = f"{theirs / ours:.1f}× faster" if ours < theirs else f"{ours / theirs:.1f}× as long"
    print(f"| {work} | {ours:.3g} s | {baseline} | {theirs:.3g} s | {ratio} |", flush=True)


def cycle():
    values, model = np.linspace(0, 1, 100), ed.load_model("schreiber_saltzman")
    result, ours = timed(plot)
    for name, baseline, repeats in ("SciPy", with_scipy, 1), ("Numba", with_numba, 3):
        expected, theirs = timed(lambda b=baseline: b.invasibility(values), repeats)
        assert_allclose(result.fitness, expected, rtol=0, atol=1e-6)
        row("100 × 100 plot on a cycle", ours, name, theirs)

    def classify():
        found = ed.singular_strategy(model, {"mu": 0.05})
        assert found.label == "css" and found.globally_uninvadable
        return found.traits["mu"], found.hessian[0, 0], found.jacobian[0, 0]

    (result, ours), (expected, theirs) = timed(classify), timed(with_scipy.strategy, 1)
    assert_allclose(result, expected[:3], rtol=1e-3)
    row("classified strategy", ours, "SciPy", theirs)
    result, ours = timed(lambda: ed.evolve(model, {"mu": 0.05}, until=1))
    expected, theirs = timed(lambda: with_scipy.trajectory(1), 1)
    assert_allclose(result.mu[-1, 0], expected, rtol=1e-5)
    row("trajectory", ours, "SciPy", theirs)


def surveys():
    result, ours = timed(lambda: survey(128, ed.FixedHorizon()))
    axes = result.lambda_H.values, result.n.values
    traits = [
        np.array(a) for a in ideal_free({"lambda_H": axes[0][:, None], "n": axes[1]}).values()
    ]
    (mean, _), theirs = timed(lambda: with_numba.survey(*axes, *traits))
    # Rounding is amplified on the few chaotic orbits.
    assert np.isclose(result.mean_N, mean, rtol=1e-6, equal_nan=True).mean() > 0.97
    row("128 × 128 survey, 1,000 generations", ours, "Numba", theirs)
    result, ours = timed(lambda: survey(128), 2)
    resting = (result.kind == "equilibrium") & (result.lyapunov < -0.05) & np.isfinite(mean)
    assert_allclose(result.mean_N.values[resting], mean[resting], rtol=1e-6)
    row("the same, attractors recognised", ours, "Numba", theirs)


def python(code, cache="off"):
    """The output and time of a new process, with a cache folder or none."""
    variables = {"EVODYN_CACHE": "off"} if cache == "off" else {"XDG_CACHE_HOME": cache}
    command, env = [sys.executable, "-c", code], os.environ | variables
    return timed(lambda: subprocess.check_output(command, cwd=HERE, env=env, text=True), 1)


def startup():
    with tempfile.TemporaryDirectory() as cache:
        first, second = (python("import workloads; workloads.plot()", cache)[1] for _ in range(2))
    script = python("import runpy; runpy.run_path('with_scipy.py', run_name='__main__')")[1]
    row("the plot in a new process", first, "SciPy script", script)
    imports = min(python("import jax, diffrax")[1] for _ in range(2))
    row("the same a second time", second, "importing jax and diffrax", imports)


def growth():
    print("\n| Work | First call | Warm | Peak memory |\n|---|---|---|---|")
    sizes = {
        "residents": (100, 1000),
        "points": (10**5, 10**6),
        "patches": (20, 200),
        "morphs": (5, 50),
    }
    for name, counts in sizes.items():
        for count in counts:
            figures = python(f"import workloads; workloads.report(workloads.{name}, {count})")[0]
            print(f"| {count:,} {name} | {figures.strip()} |", flush=True)


if __name__ == "__main__":
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| Work | evodyn | Baseline | Its time | evodyn is |\n|---|---|---|---|---|")
    for part in (cycle, surveys, startup, growth):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
