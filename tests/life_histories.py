"""Structured models, and an independent solution of their life histories by SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad, solve_ivp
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


SIS = """
    stage early of I from 0: development = 1, mortality = 0.1, fecundity = 0.5 * beta[i] * S
    stage late of I from 1: development = 1, mortality = gamma + v[i], fecundity = beta[i] * S
    dS/dt = 0.1 * early + sum((gamma + v[j]) * late[j]) - S * force
        + turnover * (5 - S - I)
    force = sum(0.5 * beta[j] * early[j]) + sum(beta[j] * late[j])
    beta[i] = b * sqrt(v[i])
    species I = 0.01
    variable S = 2.99
    trait v = 1 in [0.05, 10]
    gamma = 0.5, b = 2, turnover = 0"""


def sis_life(v=1.0, gamma=0.5, b=2.0, rate=0.0):
    """The new cases for each susceptible host, and the length of an infection, both discounted."""
    early = -np.expm1(-0.1 - rate) / (0.1 + rate)
    late = np.exp(-0.1 - rate) / (gamma + v + rate)
    return b * np.sqrt(v) * (0.5 * early + late), early + late


def closed_nutrient(**changes):
    """R + D + q ∫ sizeᵖ is constant. Newborns of size `b` and growth draw on R, and D decays.

    Crowding adds to mortality, so that the strategy depends on the total.
    """

    def mass(size, trait, p):
        return trait["q"] * size ** p["power"]

    def growth(size, trait, env, p):
        return env["R"] * (2 - size)

    def mortality(size, trait, env, p):
        return 0.2 + 0.3 * trait["q"] + 0.2 * env.total("N")

    def fecundity(size, trait, env, p):
        return jnp.sqrt(trait["q"]) * env["R"] * size

    def resource(env, p):
        def used(size, trait):
            grown = p["power"] * mass(size, trait, p) / size * growth(size, trait, env, p)
            return grown + fecundity(size, trait, env, p) * mass(p["b"], trait, p)

        return 0.5 * env["D"] - env.integral("N", used)

    def detritus(env, p):
        def dead(size, trait):
            return mortality(size, trait, env, p) * mass(size, trait, p)

        return env.integral("N", dead) - 0.5 * env["D"]

    stages, traits = [ed.Stage(growth, mortality, fecundity)], {"q": ed.Trait(0.5, (0.1, 3))}
    return ed.Model(
        ed.StructuredSpecies("N", stages, lambda trait, p: p["b"], 0.1, traits),
        variables=[ed.Variable("R", resource, 3.0), ed.Variable("D", detritus, 0.0)],
        params={"power": 1.0, "b": 0.5} | changes,
        time="continuous",
    )


def closed_nutrient_rest(q, power=1.0, b=0.5, R=3.0, N=0.1):
    """The equilibrium's N and R, and the selection on q, from a start with these R and N."""

    def state(count):
        """Euler and Lotka's equation, √q R (2R + b m) = m (m + R), holds at m = mortality + r."""
        mu = 0.2 + 0.3 * q + 0.2 * count
        free = np.roots([2 * np.sqrt(q), (np.sqrt(q) * b - 1) * mu, -(mu**2)]).max()

        def mass(hazard):
            return q * (2 - (2 - b) * np.exp(-free * hazard / mu)) ** power * np.exp(-hazard)

        return mu, free, count * quad(mass, 0, 60, epsabs=1e-12)[0] * (1 + mu / 0.5)

    count = root(lambda count: sum(state(count)[1:]) - R - N * q * b**power, 0, 50)
    mu, free, _ = state(count)
    by_quota = free * (2 * free + b * mu) / (2 * np.sqrt(q))
    return count, free, by_quota / (2 * mu + free - np.sqrt(q) * b * free) - 0.3


def sirs(period=None, **changes):
    """S + I + R is 2. Cases grow more infectious with age, and immunity wanes."""

    def infection(age, trait, env, p):
        season = 1 + p["amplitude"] * jnp.sin(2 * jnp.pi * env.t / period) if period else 1
        return p["beta"] * season * trait["x"] * env["S"] * (1 - jnp.exp(-age))

    def recovery(age, trait, env, p):
        return 0.5 + trait["x"] ** 2

    def susceptible(env, p):
        return p["waning"] * env["R"] - env.integral("I", lambda a, x: infection(a, x, env, p))

    def immune(env, p):
        return env.integral("I", lambda a, x: recovery(a, x, env, p)) - p["waning"] * env["R"]

    stage, traits = ed.Stage(1, recovery, infection), {"x": ed.Trait(0.7, (0.1, 2))}
    return ed.Model(
        ed.StructuredSpecies("I", stage, density=0.1, traits=traits),
        variables=[ed.Variable("S", susceptible, 1.9), ed.Variable("R", immune, 0.0)],
        params={"beta": 4.0, "waning": 0.3, "amplitude": 0.5} | changes,
        time="continuous",
        period=period,
    )
