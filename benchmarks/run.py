"""Time evodyn beside its baselines. Run it on an idle machine: python benchmarks/run.py [PART…]"""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import ecologies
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


def mapped():
    model, values = ed.load_model("schreiber_saltzman"), np.linspace(0.01, 0.5, 64)

    def fitness(mu):
        found = ed.attractor(model, {"mu": mu}, kind="cycle")
        return ed.invasion_fitness(found, {"mu": 0.2}).value

    (result, ours), (expected, theirs) = race(
        lambda: np.asarray(jax.vmap(fitness)(values)), lambda: list(map(fitness, values)), rounds=3
    )
    assert_allclose(result, expected, rtol=1e-12)
    row("`jax.vmap` of fitness over 64 cycles", ours, "a loop", theirs)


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


def chaos():
    model, values = ecologies.chaotic_patches(), np.linspace(0, 0.5, 100)
    (result, ours), (expected, theirs) = race(
        partial(ed.pairwise_invasibility, model, "e", values),
        partial(with_numba.chaotic_invasibility, values, values),
        rounds=3,
    )
    # Numba's cells have a sampling error too, and some residents have a second attractor.
    assert (abs(result.fitness - expected) < 2 * result.error + 0.01).mean() > 0.95
    row("100 × 100 plot of chaotic patches", ours, "serial Numba", theirs)


def blocks():
    """The loop takes every 16th point, and its time is multiplied by 16."""
    surveyed = {
        "forced": (ecologies.forced_epidemic(), "d", 0, 0.1),
        "stiff": (ecologies.fast_resource(), "x", 0.5, 2),
        "chaotic": (ecologies.chaotic_patches(), "e", 0, 0.04),
        "noisy": (ed.load_model("seed_bank"), "g", 0.2, 0.7),
    }
    for name, (model, trait, low, high) in surveyed.items():
        values, species = np.linspace(low, high, 1024), model.species[0].name

        def loop(model=model, trait=trait, values=values, species=species):
            return [ed.attractor(model, {trait: x}).mean[species].sum() for x in values[::16]]

        block = partial(ed.survey, model, {trait: values})
        (result, ours), (expected, theirs) = race(block, loop, rounds=2)
        mean, error = (result[f"{field}_{species}"][::16] for field in ("mean", "error"))
        assert (abs(mean - expected) <= 3 * error + 1e-7 * mean).mean() > 0.95
        row(f"survey of 1,024 points, {name}", ours, "a loop", 16 * theirs)


def python(*arguments, **variables):
    """The output of a new process, with no compilation cache."""
    command, env = [sys.executable, *arguments], os.environ | {"EVODYN_CACHE": "off"} | variables
    options = {"cwd": HERE, "env": env, "text": True, "stderr": subprocess.DEVNULL}
    return subprocess.check_output(command, **options)


def cold():
    works = {
        "strategy": "a classified strategy on a cycle",
        "coalition": "`assemble` to five morphs",
        "flowering": "`singular_strategies`, a map with 200 classes",
        "diffusion": "the same, a stiff flow with 200 classes",
    }
    for name, work in works.items():
        scripts = (partial(python, file, name) for file in ("cold.py", "cold_with_scipy.py"))
        (result, ours), (expected, theirs) = race(*scripts, rounds=2)
        assert_allclose(*(np.array(x.split(), float) for x in (result, expected)), 1e-5, 1e-9)
        row(f"{work}, cold", ours, "SciPy script", theirs)
    imports = (partial(python, "-c", f"import {name}") for name in ("evodyn", "jax"))
    (_, ours), (_, theirs) = race(*imports, rounds=5)
    row("`import evodyn`", ours, "`import jax`", theirs)
    code = "import workloads; workloads.plot()"
    (_, ours), (_, theirs) = race(
        partial(python, "-c", code), partial(python, "with_scipy.py"), rounds=2
    )
    row("100 × 100 plot on a cycle, cold", ours, "SciPy script", theirs)


def analyses():
    """Beside the SciPy script for one strategy, which shows how fast the machine is just now."""
    print("\n| `evodyn analyze` | Time | The SciPy script's strategy |\n|---|---|---|")
    for path in sorted(HERE.parent.glob("models/[!_]*.*")):
        with tempfile.TemporaryDirectory() as folder:
            (_, ours), (_, theirs) = race(
                partial(python, "-m", "evodyn", "analyze", path.stem, "--out", folder),
                partial(python, "cold_with_scipy.py", "strategy"),
                rounds=1,
            )
        print(f"| `{path.stem}` | {ours:.1f} s | {theirs:.1f} s |", flush=True)


def backends():
    """Our compiler against XLA. By default, what ours refuses is left to XLA."""
    print(
        "\n| Work | First answer | With XLA alone | Warm | With XLA alone |\n|---|---|---|---|---|"
    )
    for name in python("backends.py").split():
        printed = [python("backends.py", name, EVODYN_BACKEND=one) for one in ("native", "xla")]
        ours, theirs = map(json.loads, printed)
        assert_allclose(ours["answer"], theirs["answer"], rtol=1e-3, atol=1e-8)
        times = (one[key] for key in ("first", "warm") for one in (ours, theirs))
        print(f"| {ours['work']} | {' | '.join(f'{t:.3g} s' for t in times)} |", flush=True)


def indices():
    """A ring of patches in text, against its twin in Python arrays."""
    print("\n| Patches | Written in | First call | Warm | Peak memory |\n|---|---|---|---|---|")
    for count in (5, 50, 500):
        for form in ("text", "arrays"):
            print(
                f"| {count} | {form} | {python('ring.py', form, str(count)).strip()} |", flush=True
            )


def questions():
    print("\n| Work | First call | Warm | Peak memory |\n|---|---|---|---|")
    for name in python("questions.py").split():
        print(f"| {python('questions.py', name).strip()} |", flush=True)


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
            figures = python("-c", f"import workloads; workloads.report(workloads.{name}, {count})")
            print(f"| {count:,} {name} | {figures.strip()} |", flush=True)


if __name__ == "__main__":
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| Work | evodyn | Baseline | Its time | evodyn is |\n|---|---|---|---|---|")
    for part in (
        cold,
        cycle,
        mapped,
        surveys,
        chaos,
        blocks,
        analyses,
        backends,
        indices,
        questions,
        growth,
    ):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
