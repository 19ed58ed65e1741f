"""How to read each figure of a report."""

_LANDSCAPE = (
    "The curve is the growth rate of a rare mutant among these residents, against the mutant's "
    "trait. It is zero at the residents, which are marked. Mutants can invade wherever it is above "
    "zero, and a star marks the best of them. Residents on a peak resist nearby mutants; those in "
    "a valley do not. A trait that is a vector is also shown entry by entry."
)
_TRAJECTORY = (
    "Each line is a trait, as small mutations carry it up the selection gradient. The time axis is "
    "evolutionary, and its unit depends on the rate of mutation. Where a line levels off, "
    "selection has stopped, or a bound holds the trait."
)
_INVASIBILITY = (
    "Pick a resident on the horizontal axis, and read up its column: mutants in blue can invade "
    "it, and those in white cannot. With blue just above the diagonal the trait evolves upwards, "
    "and with blue just below, downwards. Singular strategies lie where a border crosses the "
    "diagonal; a filled mark is one that attracts. One whose column is all white cannot be "
    "invaded. Any grey is a sign within the error, and any hatching is explained in the key."
)

# By kind of figure: its title, and how to read it.
CAPTIONS = {
    "equilibrium": (
        "The population at the starting traits.",
        "Each bar is the value at which a species, a class or a variable comes to rest.",
    ),
    "attractor": (
        "The population at the starting traits.",
        "The curves are densities against time, once transients have passed; if the population "
        "does not settle, they show how it fails to. A panel at the right, if there is one, plots "
        "one density against another: a cycle closes on itself, and chaos or noise fills a region.",
    ),
    "places": (
        "The population at the starting traits.",
        "The density in each place or class, or its mean over time if it does not come to rest. A "
        "last panel may show the course in time, or what has no place.",
    ),
    "attractors": (
        "Alternative states at the starting traits.",
        "Each colour is a state on which the population settles from some starting densities. "
        "The analysis follows state 0.",
    ),
    "trajectory": ("The course of evolution.", _TRAJECTORY),
    "trunk": ("The course of evolution, up to the first branching.", _TRAJECTORY),
    "branching_tree": (
        "The branching tree.",
        "Each line is one morph's trait against evolutionary time. At a fork, selection is "
        "disruptive and the population splits into two morphs that coexist. A line that ends "
        "early is a morph that died out.",
    ),
    "strategies": ("The fitness landscape at each singular strategy.", _LANDSCAPE),
    "end": ("The fitness landscape where evolution ends.", _LANDSCAPE),
    "coalition": ("The fitness landscape where large mutations lead.", _LANDSCAPE),
    "pip": ("The pairwise-invasibility plot of {trait}.", _INVASIBILITY),
    "detail": (
        "A closer look at the invasibility plot of {trait}.",
        "It reads as the whole plot does: mutants in blue can invade the resident of their column.",
    ),
}
