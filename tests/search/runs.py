"""The search's own objects, for tests of its parts."""

import inspect

import robsparse as rs
from robsparse._numerics.support.runtime import progress_bar
from robsparse._results.history import History
from robsparse._search.imitation import imitation_problem
from robsparse._search.stages.run import Run


def problem_of(*given, **options):
    """For the arguments of `sparsify`."""
    arguments = inspect.signature(rs.sparsify).bind(*given, **options)
    arguments.apply_defaults()
    return imitation_problem(arguments.arguments)


def run_on(problem):
    return Run(problem, History(None, progress_bar(False, "", "")))


def run_of(*given, **options):
    return run_on(problem_of(*given, **options))
