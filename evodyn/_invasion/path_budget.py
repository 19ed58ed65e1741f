"""The part of a `Budget` that says how hard a trajectory tries."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class PathBudget:
    """Distances are in trait scales. The defaults suit equilibria and cycles."""

    # What the gradient is like. These choose a method, and the rest only choose numbers.
    rough: bool = False  # not smooth in the traits on a fine scale: loops lock, chaos has windows
    random: bool = False  # its errors are 95% intervals

    # Solving the residents along a path.
    loosest_resident_tol: float = 0.0  # up to this, 100 × tol will do: a path needs no more digits
    least_bound_inset: float = 1e-8  # how far inside a bound its gradient is first read
    gradient_sharpenings: int = 0  # how often a sample may be lengthened to confirm a rest point
    watches_for_cliffs: bool = True  # whether every step can afford a row of mutants

    # The steps of a path.
    first_path_step: float = 5e-4
    first_path_probe: float = 0.1  # the distance of the first neighbours, in steps
    least_path_error: float = 1e-9  # allowed in a step, as a share of the recent motion
    least_path_motion: float = 0.0  # the recent motion counts as at least this
    path_noise_allowance: float = 0.01  # the most that the gradient's error excuses, in steps
    path_shrink_exponent: float = 0.2  # one over the order of a step's error
    least_path_neighbourhood: float = 0.0  # the shortest step that sets an interpolant's extent
    density_jump: float = 0.01  # a relative change of state that counts as abrupt
    fading_resolutions: float = 50  # how closely a gradual loss is located, in resolutions

    # Coming to rest.
    rest_probe: float = 1e-5  # the step of the differences that confirm a rest point
    rest_within: float = 1e-6  # a rest point that is known this well needs no look ahead
    repeller_within: float = 1e-5  # and one that is known this well may be said to repel
    rest_patience: int = 10  # steps that go nowhere, after which the traits have stalled
    rest_look_ahead: tuple[float, ...] = (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1)
    trait_digits: int = 8  # in a message

    # Cycles of the traits.
    loop_gap: float = 1e-5  # as a share of the loop's size, below which it has closed
    least_loop: float = 1e-6  # the size below which a loop may be only error
    loop_turns: int = 2  # that must close

    # Branching.
    daughter_distance: float = 5e-3  # from the branching point, at which each daughter starts

    # Assembly.
    same_coalition: float = 1e-5  # two coalitions so close are one


CLOSED = PathBudget()
DEAR = replace(CLOSED, watches_for_cliffs=False)  # a cycle of a structured population
ROUGH = PathBudget(
    rough=True,
    loosest_resident_tol=1e-6,
    least_bound_inset=1e-4,
    first_path_step=1e-2,
    first_path_probe=0.5,
    least_path_error=1e-3,
    least_path_motion=0.1,
    path_noise_allowance=1.0,
    path_shrink_exponent=0.33,
    least_path_neighbourhood=3e-3,
    density_jump=0.1,
    fading_resolutions=3,
    rest_probe=0.02,
    rest_within=0.02,
    repeller_within=1e-2,
    rest_look_ahead=(0.01, 0.03, 0.1, 0.3),
    trait_digits=5,
    loop_gap=0.02,
    least_loop=0.02,
    loop_turns=4,
)
RANDOM = replace(
    ROUGH,
    random=True,
    gradient_sharpenings=2,
    least_path_error=3e-3,
    rest_patience=2,
    daughter_distance=2e-2,
    same_coalition=1e-2,
)
