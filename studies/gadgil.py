"""Gadgil (1971): dispersal among sites that vary in space and time.

Ecology 52: 253-261. Apart from Tables 2 and 3 the paper gives no numbers, so the parameter values
and the figures are ours.
"""

import _gadgil_contests as contests
import _gadgil_numbers as numbers
import _gadgil_selection as selection
from _gadgil_environments import on_a_ring
from _report import Study

import evodyn as ed

slow = ed.load_model("gadgil_dispersal")  # seasons of 6 generations
fast = ed.load_model("gadgil_dispersal", theta=1.5)
six_sites = ed.load_model("gadgil_dispersal", sites=6)

if __name__ == "__main__":
    study = Study(__doc__)
    study.step("Total population size, and Tables 2 and 3")
    numbers.total_population(study)
    numbers.curvatures(study)
    numbers.many_sites(study, six_sites)
    numbers.one_episode(study, slow)

    study.step("Table 1 by contests among 50 types")
    shares = contests.out_of_phase(study, fast, period=3)
    contests.out_of_phase(study, slow, period=6)
    contests.synchronous(study, slow, period=6)

    study.step("Table 1 by selection gradients and singular strategies")
    selection.gradients(study, slow)
    selection.magnitude(study, slow)
    selection.joint_strategies(study, fast, shares)
    selection.coexistence(study, slow)

    study.step("Sites on a ring, and deaths during dispersal")
    selection.other_arrivals(study, "Six sites on a ring", on_a_ring(six_sites))
    selection.other_arrivals(
        study, "5% of migrants die", slow.with_params(z=0.95 * slow.params["z"])
    )
    study.finish()
