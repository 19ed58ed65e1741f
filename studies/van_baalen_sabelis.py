"""van Baalen and Sabelis (1999): prey and predators that choose their patches.

American Naturalist 154: 69-88. The parameter values are the paper's. The ranges of the surveys, and
the start of each run, are ours.
"""

import _van_baalen_chaos as chaos
import _van_baalen_evolution as evolution
import _van_baalen_surveys as surveys
from _report import Study

import evodyn as ed

rigid = ed.load_model("van_baalen_rigid")
flexible_predator = ed.load_model("van_baalen_flexible_predator")
flexible = ed.load_model("van_baalen_flexible")

if __name__ == "__main__":
    study = Study(__doc__)
    study.step("Case 1: rigid prey and rigid predators")
    surveys.stability(study, rigid)
    rigid_cv = surveys.both_rigid(study, rigid)
    surveys.too_many_patches(study, rigid)
    evolution.equation_a9(study, rigid)
    evolution.coevolution(study, rigid)

    study.step("Case 2: rigid prey and flexible predators")
    mixed_cv = surveys.flexible_predators(study, flexible_predator, rigid_cv)
    evolution.damped_cycles(study, flexible_predator)

    study.step("Case 3: flexible prey and flexible predators")
    chaos.appendix_b(study)
    chaos.time_series(study, flexible)
    chaos.return_map(study, flexible)
    surveys.both_flexible(study, flexible.with_params(n_barren=0), rigid_cv, mixed_cv)
    chaos.postponed_extinction(study, flexible)
    surveys.barren_patches(study, flexible.with_params(n_barren=0))
    study.finish()
