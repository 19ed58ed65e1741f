# The public names. Each is imported at its first use.

from ._bifurcations.regimes import regimes as regimes
from ._bifurcations.track import track as track
from ._ecology.alternatives import attractors as attractors
from ._ecology.attractor import attractor as attractor
from ._ecology.results import Attractor as Attractor
from ._ecology.simulate import simulate as simulate
from ._errors import ConvergenceError as ConvergenceError
from ._errors import EvodynError as EvodynError
from ._errors import ModelError as ModelError
from ._figures.plot import plot as plot
from ._files.files import load as load
from ._files.files import save as save
from ._fitting.fit import Fit as Fit
from ._fitting.fit import fit as fit
from ._genetics.translation import quantitative_genetics as quantitative_genetics
from ._grids.coexistence import mutual_invasibility as mutual_invasibility
from ._grids.coexistence import trait_evolution as trait_evolution
from ._grids.horizon import FixedHorizon as FixedHorizon
from ._grids.invasibility import pairwise_invasibility as pairwise_invasibility
from ._grids.survey import survey as survey
from ._individuals.individuals import individuals as individuals
from ._invasion.check import check as check
from ._invasion.estimate import Estimate as Estimate
from ._invasion.fitness import invasion_fitness as invasion_fitness
from ._invasion.gradient import selection_gradient as selection_gradient
from ._model.loading import load_model as load_model
from ._model.model import Model as Model
from ._model.noise import ColouredNoise as ColouredNoise
from ._model.noise import Switching as Switching
from ._model.noise import WhiteNoise as WhiteNoise
from ._model.parts import Pulse as Pulse
from ._model.parts import Species as Species
from ._model.parts import Trait as Trait
from ._model.parts import Variable as Variable
from ._model.stages import Stage as Stage
from ._model.stages import StructuredSpecies as StructuredSpecies
from ._strategies.listing import singular_strategies as singular_strategies
from ._strategies.sensitivity import Sensitivity as Sensitivity
from ._strategies.sensitivity import sensitivity as sensitivity
from ._strategies.singular import singular_strategy as singular_strategy
from ._strategies.strategy import Strategy as Strategy
from ._trajectories.assemble import assemble as assemble
from ._trajectories.evolve import evolve as evolve
from ._trajectories.substitutions import substitutions as substitutions

__version__: str
