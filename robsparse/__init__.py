"""Sparse feedback gains that provably stay close to a dense one, under uncertainty.

Start with `sparsify`; judge any gain with `certify` and `worst_case`. The method is that of
Reza Arastoo and MirSaleh Bahavarnia, "Feedback Controller Sparsification for a Class of Linear
Systems with Parametric Uncertainties", whose own algorithm is `bilinear_solve`.

The examples in the docstrings assume ``import control as ct, numpy as np, robsparse as rs``.
"""

from ._bilinear import bilinear_solve
from ._certify import Certificate, certify
from ._design import SparseDesign
from ._errors import ConvergenceWarning, InfeasibleError, SolverError
from ._history import Step
from ._lmi import LMIBound, h2_lmi_uncertain, hinf_lmi_uncertain
from ._matpower import ieee39, power_network
from ._models import lqr_plant
from ._norms import h2_norm, hinf_norm
from ._parameters import uncertain_parameters
from ._pattern_plots import link_graph_plot, link_map_plot, sparsity_plot
from ._power import PowerNetwork, link_counts, link_uncertainty, swing_model
from ._progress_plots import convergence_plot
from ._rank import RankProblem, rank_reformulate
from ._response_plots import samples_plot, schatten_plot, sigma_plot
from ._sparsify import sparsify
from ._studies import LinkStudy, RadiusStudy, link_study, radius_study
from ._tradeoff import Tradeoff, tradeoff
from ._truncate import truncate
from ._uncertainty import Uncertainty
from ._witness import Witness
from ._worst import WorstCase, worst_case

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "ConvergenceWarning",
    "InfeasibleError",
    "LMIBound",
    "LinkStudy",
    "PowerNetwork",
    "RadiusStudy",
    "RankProblem",
    "SolverError",
    "SparseDesign",
    "Step",
    "Tradeoff",
    "Uncertainty",
    "Witness",
    "WorstCase",
    "bilinear_solve",
    "certify",
    "convergence_plot",
    "h2_lmi_uncertain",
    "h2_norm",
    "hinf_lmi_uncertain",
    "hinf_norm",
    "ieee39",
    "link_counts",
    "link_graph_plot",
    "link_map_plot",
    "link_study",
    "link_uncertainty",
    "lqr_plant",
    "power_network",
    "radius_study",
    "rank_reformulate",
    "samples_plot",
    "schatten_plot",
    "sigma_plot",
    "sparsify",
    "sparsity_plot",
    "swing_model",
    "tradeoff",
    "truncate",
    "uncertain_parameters",
    "worst_case",
]
