"""Structured models, and an independent solution of their life histories by SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import evodyn as ed


def life(stages, birth, rate=0.0, f=lambda size: 0.0, last_age=3000.0):
    """A newborn's offspring, years and integral of f over its life, discounted at `rate`.

    Each stage is a function of size that gives the three rates, and the size at its end.
    """
    age, state = 0.0, [birth, 0.0, 0.0, 0.0, 0.0]
    for rates, until in stages:

        def change(_, y, rates=rates):
            (growth, mortality, fecundity), alive = rates(y[0]), np.exp(-y[1])
            return [growth, mortality + rate, fecundity * alive, alive, f(y[0]) * alive]

        def ended(_, y, until=until):
            return max(y[0] - until, y[1] - 60)

        ended.terminal = True
        run = solve_ivp(
            change, (age, last_age), state, "DOP853", events=ended, rtol=1e-12, atol=1e-14
        )
        age, state = run.t[-1], run.y[:, -1]
    return state[2:]


def root(f, low, high):
    return brentq(f, low, high, xtol=1e-14)


def von_bertalanffy(floor=jnp.maximum, **changes):
    """Length approaches a limit that food sets. Maturity `m` and birth length `b` are traits."""

    def growth(size, trait, env, p):
        return floor(p["gamma"] * (3 * env["R"] / (1 + env["R"]) - size), 0)

    def mortality(size, trait, env, p):
        return p["mu"] * (1 + 0.2 / size)

    def fecundity(size, trait, env, p):
        return p["beta"] * size**2 * env["R"] / (1 + env["R"]) / (0.1 + trait["b"])

    def slowed(size, trait, env, p):
        return 0.5 * growth(size, trait, env, p)

    def resource(env, p):
        eaten = env["R"] / (1 + env["R"]) * env.integral("N", lambda size, trait: size**2)
        return 4 - env["R"] - eaten

    stages = [
        ed.Stage(growth, mortality, until=lambda trait, p: trait["m"]),
        ed.Stage(slowed, mortality, fecundity),
    ]
    traits = {"m": ed.Trait(0.8, bounds=(0.4, 2)), "b": ed.Trait(0.2, bounds=(0.05, 0.35))}
    return ed.Model(
        ed.StructuredSpecies("N", stages, lambda trait, p: trait["b"], 0.1, traits),
        variables=ed.Variable("R", resource, 1.0),
        params={"gamma": 0.3, "mu": 0.1, "beta": 0.2} | changes,
        time="continuous",
    )


def von_bertalanffy_life(R, m=0.8, b=0.2, rate=0.0, gamma=0.3, mu=0.1, beta=0.2):
    food = R / (1 + R)

    def young(s):
        return gamma * (3 * food - s), mu * (1 + 0.2 / s), 0

    def adult(s):
        return 0.5 * gamma * (3 * food - s), mu * (1 + 0.2 / s), beta * s**2 * food / (0.1 + b)

    return life([(young, m), (adult, np.inf)], b, rate, lambda s: s**2, 1e5)


def delayed(mortality=0.2, beta=2.0, **options):
    """Adults from the age `tau` on, which do not develop. Crowding lowers their fecundity."""

    def fecundity(age, trait, env, p):
        adults = env.integral("N", lambda age, trait: 1.0, stage=1)
        return p["beta"] * trait["tau"] * jnp.exp(-adults)

    stages = [
        ed.Stage(1, lambda age, trait, env, p: p["mu"], until=lambda trait, p: trait["tau"]),
        ed.Stage(0, mortality, fecundity),
    ]
    traits = {"tau": ed.Trait(1, bounds=(0.1, 10))}
    species = ed.StructuredSpecies("N", stages, 0, 1, traits, **options)
    return ed.Model(species, params={"mu": 0.3, "beta": beta}, time="continuous")


def competitors(structured=True):
    """Adults compete along an axis `x`. Fitness has the same sign with ages as without."""

    def crowding(x, adults):
        return adults(lambda other: jnp.exp(-((x - other["x"]) ** 2) / (2 * 0.7**2) + x**2 / 2))

    def fecundity(age, trait, env, p):
        met = crowding(trait["x"], lambda f: env.integral("N", lambda _, other: f(other), stage=1))
        return 0.5 * np.exp(0.2) * jnp.exp(1 - met)

    def growth(trait, env, p):
        return 1 - crowding(trait["x"], lambda f: env.sum("N", lambda other, n: f(other) * n))

    stages = [ed.Stage(1, 0.2, until=1), ed.Stage(1, 0.5, fecundity)]
    traits = {"x": ed.Trait(0.3, bounds=(-2, 2))}
    species = (
        ed.StructuredSpecies("N", stages, traits=traits)
        if structured
        else ed.Species("N", growth, 1, traits)
    )
    return ed.Model(species, time="continuous")


def daphnia(K):
    """After Kooijman and Metz (1984). Growth stops whenever food is short."""

    def fed(env):
        return env["F"] / (0.164 + env["F"])

    def growth(length, trait, env, p):
        return jnp.maximum(0.11 * (3.5 * fed(env) - length), 0)

    def fecundity(length, trait, env, p):
        return fed(env) * length**2 * trait["m"] / 1.4

    def algae(env, p):
        area = env.integral("D", lambda length, trait: length**2)
        return 0.5 * env["F"] * (1 - env["F"] / K) - 0.007 * fed(env) * area

    stages = [
        ed.Stage(growth, 0.05, until=lambda trait, p: trait["m"]),
        ed.Stage(growth, 0.05, fecundity),
    ]
    traits = {"m": ed.Trait(1.4, (0.8, 2.2))}
    species = ed.StructuredSpecies("D", stages, birth_size=0.6, density=1, traits=traits)
    return ed.Model(species, variables=ed.Variable("F", algae, 0.25), time="continuous")


def daphnia_by_cohorts(K, m, mutant, step=0.1, until=1200):
    """The period, the mean number and a mutant's fitness, with a cohort born in each Heun step."""
    alive, maturity = np.exp(-0.05 * step * np.arange(round(300 / step))), np.array([[m], [mutant]])
    length, births, food = np.full(len(alive), 0.6), np.zeros((2, len(alive))), 0.25
    births[:, 0], notes = 1, []

    def rates(length, births, food):
        fed, area = food / (0.164 + food), births * alive * length**2
        area[:, 0] /= 2
        mature = np.clip(0.5 + (length - maturity) / (np.gradient(length) + 1e-12), 0, 1)
        algae = 0.5 * food * (1 - food / K) - 0.007 * fed * area[0].sum()
        young = fed * (area * mature).sum(1) * maturity[:, 0] / 1.4
        return np.maximum(0.11 * (3.5 * fed - length), 0), algae, young

    for _ in range(round(until / step)):
        growth, algae, _ = rates(length, births, food)
        births, guess = np.roll(births, 1, 1), np.append(0.6, (length + step * growth)[:-1])
        later, more, young = rates(guess, births, food + step * algae)
        length[1:] = (length + step * growth / 2)[:-1] + step * later[1:] / 2
        food, births[:, 0] = food + step * (algae + more) / 2, step * young
        notes.append([food, *(births @ alive - births[:, 0] / 2)])
    food, number, mutants = np.transpose(notes)
    level = 0.9 * food[-1000:].max()
    rising = np.flatnonzero((food[:-1] < level) & (food[1:] >= level))[[-4, -1]]
    ends = rising + (level - food[rising]) / np.diff(food)[rising]
    time, gains = step * np.ptp(ends), np.interp(ends, np.arange(len(food)), np.log(mutants))
    mean = np.interp(np.linspace(*ends, 10**4), np.arange(len(food)), number).mean()
    return time / 3, mean, np.diff(gains)[0] / time
