"""Time evodyn beside its baselines. Run it on an idle machine: python benchmarks/run.py [PART…]"""

import os
import platform
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import with_numba
import with_scipy
from numpy.testing import assert_allclose
from workloads import ideal_free, plot, survey

import evodyn as ed

HERE = Path(__file__).parent


def race(*works, rounds):
    """Each work's result and least time. They take turns, so that all meet the same machine."""
    results, seconds = [None] * len(works), np.full(len(works), np.inf)
    for _ in range(rounds):
        for index, work in enumerate(works):
            began = time.perf_counter()
            results[index] = work()
            seconds[index] = min(seconds[index], time.perf_counter() - began)
    return zip(results, seconds, strict=True)


def row(work, ours, baseline, theirs):
    ratio = f"{theirs / ours:.1f}× faster" if ours < theirs else f"{ours / theirs:.1f}× as long"
    print(f"| {work} | {ours:.3g} s | {baseline} | {theirs:.3g} s | {ratio} |", flush=True)


def cycle():
    values, model = np.linspace(0, 1, 100), ed.load_model("schreiber_saltzman")
    for name, baseline, rounds in ("Numba", with_numba, 10), ("SciPy", with_scipy, 3):
        theirs = partial(baseline.invasibility, values)
        (result, ours), (expected, theirs) = race(plot, theirs, rounds=rounds)
        assert_allclose(result.fitness, expected, rtol=0, atol=1e-6)
        row("100 × 100 plot on a cycle", ours, name, theirs)

    def classify():
        found = ed.singular_strategy(model, {"mu": 0.05})
        assert found.label == "css" and found.globally_uninvadable
        return found.traits["mu"], found.hessian[0, 0], found.jacobian[0, 0]

    (result, ours), (expected, theirs) = race(classify, with_scipy.strategy, rounds=6)
    assert_allclose(result, expected[:3], rtol=1e-3)
    row("classified strategy", ours, "SciPy", theirs)
    evolve = partial(ed.evolve, model, {"mu": 0.05}, until=1)
    (result, ours), (expected, theirs) = race(evolve, partial(with_scipy.trajectory, 1), rounds=5)
    assert_allclose(result.mu[-1, 0], expected, rtol=1e-5)
    row("trajectory", ours, "SciPy", theirs)


def surveys():
    axes = np.linspace(2, 10, 128), np.linspace(2, 30, 128)
    traits = map(np.array, ideal_free({"lambda_H": axes[0][:, None], "n": axes[1]}).values())
    (result, ours), (recognised, longer), ((mean, _), theirs) = race(
        partial(survey, 128, ed.FixedHorizon()),
        partial(survey, 128),
        partial(with_numba.survey, *axes, *traits),
        rounds=10,
    )
    # Rounding is amplified on the few chaotic orbits.
    assert np.isclose(result.mean_N, mean, rtol=1e-6, equal_nan=True).mean() > 0.97
    row("128 × 128 survey, 1,000 generations", ours, "Numba", theirs)
    resting = (recognised.kind == "equilibrium") & (recognised.lyapunov < -0.05) & np.isfinite(mean)
    assert_allclose(recognised.mean_N.values[resting], mean[resting], rtol=1e-6)
    row("the same, attractors recognised", longer, "Numba", theirs)


def python(code, cache="off"):
    """The output of a new process, with a cache folder or none."""
    variables = {"EVODYN_CACHE": "off"} if cache == "off" else {"XDG_CACHE_HOME": cache}
    command, env = [sys.executable, "-c", code], os.environ | variables
    return subprocess.check_output(command, cwd=HERE, env=env, text=True)


def startup():
    code = "import workloads; workloads.plot()"
    script = "import runpy; runpy.run_path('with_scipy.py', run_name='__main__')"
    with tempfile.TemporaryDirectory() as home:
        caches = []

        def anew():
            caches.append(tempfile.mkdtemp(dir=home))
            python(code, caches[-1])

        (_, first), (_, second), (_, theirs), (_, imports) = race(
            anew,
            lambda: python(code, caches[-1]),
            partial(python, script),
            partial(python, "import jax, diffrax"),
            rounds=3,
        )
    row("the plot in a new process", first, "SciPy script", theirs)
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
            figures = python(f"import workloads; workloads.report(workloads.{name}, {count})")
            print(f"| {count:,} {name} | {figures.strip()} |", flush=True)


if __name__ == "__main__":
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| Work | evodyn | Baseline | Its time | evodyn is |\n|---|---|---|---|---|")
    for part in (cycle, surveys, startup, growth):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
