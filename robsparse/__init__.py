"""Sparse feedback gains that provably stay close to a dense one, under uncertainty.

Start with `sparsify`; judge any gain with `certify` and `worst_case`. The method is that of
Reza Arastoo and MirSaleh Bahavarnia, "Feedback Controller Sparsification for a Class of Linear
Systems with Parametric Uncertainties", whose own algorithm is `bilinear_solve`.

The examples in the docstrings assume ``import control as ct, numpy as np, robsparse as rs``.
"""

from . import _released
from ._analysis.bracket import Bracket
from ._analysis.cells.tree import CellWitness
from ._analysis.certificate import Certificate
from ._analysis.certify import certify
from ._analysis.delay_margin import delay_margin
from ._analysis.goals.check_goals import check_goals
from ._analysis.goals.report import GoalReport
from ._analysis.goals.row import GoalRow
from ._analysis.lemmas.witness import Witness
from ._analysis.norms.of_systems import h2_norm, hinf_norm
from ._analysis.robustness import robstab, wcgain
from ._analysis.worst.worst_case import WorstCase, worst_case
from ._grids.andes_systems import from_andes
from ._grids.machine_links import machine_groups
from ._grids.network import PowerNetwork, link_counts, link_uncertainty, swing_model
from ._grids.reduction import ieee39, power_network
from ._grids.studies import LinkStudy, RadiusStudy, link_study, radius_study
from ._models.controllers.pid import PID, pid
from ._models.goals.specifications import (
    MarginGoal,
    NormGoal,
    PoleGoal,
    h2_goal,
    hinf_goal,
    margin_goal,
    pole_goal,
)
from ._models.plants.lqr import lqr_plant
from ._models.uncertain.affine_parameters import uncertain_parameters
from ._models.uncertain.expressions import UExpression, UMat, UReal, umat, ureal
from ._models.uncertain.uncertain_system import USS, uss
from ._models.uncertain.uncertainty import Uncertainty
from ._numerics.support import pickling as _pickling
from ._numerics.support.errors import ConvergenceWarning, InfeasibleError, SolverError
from ._paper.algorithm1 import bilinear_solve
from ._paper.lemmas import LMIBound, h2_lmi_uncertain, hinf_lmi_uncertain
from ._paper.rank_problem import RankProblem, rank_reformulate
from ._paper.truncate import truncate
from ._plots.parameters import parameter_plot
from ._plots.patterns import link_graph_plot, link_map_plot, sparsity_plot
from ._plots.progress import convergence_plot
from ._plots.responses import samples_plot, schatten_plot, sigma_plot
from ._results.design import SparseDesign
from ._results.failures import LinkFailures, link_failures
from ._results.front import Tradeoff
from ._results.history import Step
from ._results.tuned import TunedDesign
from ._search.sparsify import sparsify
from ._search.tradeoff import tradeoff
from ._search.tune import tune

__version__ = "0.2.0"

__all__ = [
    "PID",
    "USS",
    "Bracket",
    "CellWitness",
    "Certificate",
    "ConvergenceWarning",
    "GoalReport",
    "GoalRow",
    "InfeasibleError",
    "LMIBound",
    "LinkFailures",
    "LinkStudy",
    "MarginGoal",
    "NormGoal",
    "PoleGoal",
    "PowerNetwork",
    "RadiusStudy",
    "RankProblem",
    "SolverError",
    "SparseDesign",
    "Step",
    "Tradeoff",
    "TunedDesign",
    "UExpression",
    "UMat",
    "UReal",
    "Uncertainty",
    "Witness",
    "WorstCase",
    "bilinear_solve",
    "certify",
    "check_goals",
    "convergence_plot",
    "delay_margin",
    "from_andes",
    "h2_goal",
    "h2_lmi_uncertain",
    "h2_norm",
    "hinf_goal",
    "hinf_lmi_uncertain",
    "hinf_norm",
    "ieee39",
    "link_counts",
    "link_failures",
    "link_graph_plot",
    "link_map_plot",
    "link_study",
    "link_uncertainty",
    "lqr_plant",
    "machine_groups",
    "margin_goal",
    "parameter_plot",
    "pid",
    "pole_goal",
    "power_network",
    "radius_study",
    "rank_reformulate",
    "robstab",
    "samples_plot",
    "schatten_plot",
    "sigma_plot",
    "sparsify",
    "sparsity_plot",
    "swing_model",
    "tradeoff",
    "truncate",
    "tune",
    "umat",
    "uncertain_parameters",
    "ureal",
    "uss",
    "wcgain",
    "worst_case",
]

_CLASSES = {name: globals()[name] for name in __all__ if isinstance(globals()[name], type)}
for _class in _CLASSES.values():
    _pickling.publish(_class)
_released.register_old_paths(_CLASSES)
