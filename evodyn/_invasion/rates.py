"""The growth rates of rare mutants, as jets, whichever solver finds them."""

from typing import Any

import numpy as np

from evodyn._ecology.kernels.motion import GROUP
from evodyn._ecology.solver import Rates, solver_of
from evodyn._ecology.verdicts import Verdicts
from evodyn._numerics.lanes import Arrays

__all__ = ["ABREAST", "Rates", "growth_rates"]

ABREAST = GROUP  # mutants that share one integration of their residents, unless a grid asks


def growth_rates(
    block: Verdicts,
    species: int,
    mutants: np.ndarray,
    level: Any,
    varied: Arrays,
    relative: bool,
    abreast: int = ABREAST,
    paired: bool = False,
) -> Rates:
    """For a jet (parts, traits, mutants, rows), on orbits of one form, which may be `varied` too.

    A higher `level`, for all rows or for each, takes finer steps or a longer window. If
    `relative`, the first mutant's rate is subtracted, as it is on the very same steps. If `paired`,
    the second half of the rows repeats the first at a rougher level.
    """
    solver = solver_of(block.orbits.system)
    return solver.growth_rates(block, species, mutants, level, varied, relative, abreast, paired)
