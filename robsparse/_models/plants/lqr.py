"""The plant for which a sparse gain's deviation is its loss of LQR cost."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import control as ct
import numpy as np
from scipy.linalg import block_diag

from ..._numerics.forms.fractional import constant, placed
from ..._numerics.matrices.scaling import EPS
from ..._numerics.support.arrays import Array, as_array, as_matrix
from ..._numerics.support.errors import warn
from ..uncertain.expressions import as_form
from ..uncertain.uncertain_system import USS
from .plant import as_integrated, as_model
from .signals import port_names

_Arguments = ParamSpec("_Arguments")


def _doubting_a_fourth_argument(
    function: Callable[_Arguments, ct.StateSpace],
) -> Callable[_Arguments, ct.StateSpace]:
    """Warn if `Bd` comes where `control.lqr` takes N, with N's shape. Only a wrapper can tell."""

    @wraps(function)
    def checked(*args: _Arguments.args, **options: _Arguments.kwargs) -> ct.StateSpace:
        plant = function(*args, **options)
        if len(args) == 4 and args[3] is not None and options.get("N") is None:
            sys: ct.StateSpace = args[0]
            if plant.ninputs == 2 * sys.ninputs:
                warn(
                    "the fourth argument of lqr_plant is Bd, where the disturbances enter, not "
                    "the cross weight of control.lqr; pass it by name, as Bd= or as N="
                )
        return plant

    return checked


@_doubting_a_fourth_argument
def lqr_plant(
    sys: Any, Q: Any, R: Any, Bd: Any = None, *, N: Any = None, integral_action: Any = None
) -> Any:
    """Add the disturbances and the weighted outputs of an LQR problem to a system.

    With the LQR gain as the reference and no uncertainty, a design's ``r2**2`` is then its
    relative loss of cost, ``J(K) / J(K_lqr) - 1``.

    Parameters
    ----------
    sys : StateSpace or USS
        Continuous or discrete. Its A and B are used; all its inputs are controls.
    Q, R : float or array_like
        Symmetric, positive semidefinite weights on the states and on the controls. A number is
        a multiple of the identity, and a vector is a diagonal.
    Bd : array_like or UMat, optional
        Where the disturbances enter; by default ``sys.B``. Pass it by name.
    N : array_like, optional
        The cross weight, as in ``control.lqr``: the cost is ``x'Q x + u'R u + 2 x'N u``.
    integral_action : array_like, optional
        As in ``control.lqr``: the integrals of this matrix times the state follow the states, in
        `Q`, in the outputs and in the gain.

    Returns
    -------
    StateSpace or USS
        With inputs ``[d; u]`` and outputs ``[Q^1/2 x; R^1/2 u; x]``. With `N`, the weighted
        outputs are ``[[Q, N], [N', R]]^1/2 [x; u]``.

    Examples
    --------
    >>> cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, states=["p", "v"], inputs="f")
    >>> plant = rs.lqr_plant(cart, np.diag([1, 0]), 10)
    >>> plant.input_labels, plant.output_labels
    (['d_f', 'f'], ['z_p', 'z_v', 'z_f', 'p', 'v'])
    """
    model = as_model(sys)
    own = model.nstates
    m = model.ninputs
    x = model.state_labels
    u = model.input_labels
    integrated = (
        np.zeros((0, own)) if integral_action is None else as_integrated(integral_action, own)
    )
    x += port_names([f"xi[{i}]" for i in range(len(integrated))], x)
    n = len(x)
    inputs = own + np.arange(m)
    if Bd is None:
        entering = None
        d = [f"d_{name}" for name in u]
    else:
        entering = as_form(Bd, "Bd", "column" if n > 1 else "row")
        d = [f"d[{i}]" for i in range(entering.shape[1])]
        if entering.shape[0] not in (own, n) or not d:
            raise ValueError(f"Bd has shape {entering.shape}; give it one row per state ({own})")
    Q, R = _weight(Q, "Q", n, "state"), _weight(R, "R", m, "control")
    root = block_diag(_root(Q, "Q"), _root(R, "R"))
    N = np.zeros((n, m)) if N is None else _cross_weight(N, n, m)
    if N.any():
        whole = np.block([[Q, N], [N.T, R]])
        root = _root(whole, "[[Q, N], [N.T, R]]", "make N smaller, or Q or R larger")
    # [A, B] is spread over the columns [x; d; u] in one piece, so that no parameter repeats.
    columns = np.zeros((own + m, n + len(d) + m))
    columns[range(own), range(own)] = columns[inputs, n + len(d) + np.arange(m)] = 1
    if entering is None:
        columns[inputs, n + np.arange(m)] = 1
    dynamics = model._form.part(slice(own), slice(None)).between(np.eye(own), columns)
    parts = [(0, 0, dynamics), *([] if entering is None else [(0, n, entering)])]
    fixed = [(own, 0, integrated), (own, own, bool(model.dt) * np.eye(n - own))]
    fixed += [(n, 0, root[:, :n]), (n, n + len(d), root[:, n:]), (2 * n + m, 0, np.eye(n))]
    parts += [(i, j, constant(M)) for i, j, M in fixed]
    form = placed((3 * n + m, columns.shape[1]), parts).reduced()
    y = port_names(x)
    z = port_names([f"z_{name}" for name in (*x, *u)], y)
    plant = USS(form, x, port_names(d, u) + u, z + y, model.dt or 0)
    return plant if form.owners or isinstance(sys, USS) else plant.nominal


def _weight(weight: Any, name: str, size: int, per: str) -> Array:
    """A square weight, from a matrix, a diagonal or one number."""
    W = as_array(weight, name)
    if W.size == 1 or (W.size == size and size in W.shape):
        W = np.diag(np.resize(W, size))
    if W.shape != (size, size):
        raise ValueError(
            f"{name} has shape {W.shape}; give it one row and column per {per} ({size})"
        )
    return W


def _cross_weight(weight: Any, n: int, m: int) -> Array:
    N = as_matrix(weight, "N", column=n > 1)
    if N.shape != (n, m) and (N.size > 1 or N.any()):
        raise ValueError(
            f"N has shape {N.shape}; give it one row per state and one column per control, {(n, m)}"
        )
    return N


def _root(W: Array, name: str, fix: str = "pass a positive semidefinite weight") -> Array:
    """The symmetric square root of a weight."""
    # Judge and factor it with a unit diagonal, so that the signals' units do not matter.
    diagonal = W.diagonal()
    tiny = 1e-14 * abs(W).max()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1e8 * tiny or 1.0))
    scaled = W / np.outer(scale, scale)
    slack = 1e-6
    if (abs(scaled - scaled.T) > slack).any() and abs(W - W.T).max() > tiny:
        raise ValueError(f"{name} is not symmetric; pass ({name} + {name}.T) / 2")
    values, U = np.linalg.eigh((scaled + scaled.T) / 2)
    if values[0] < -slack:
        values, U = np.linalg.eigh((W + W.T) / 2)
        if values[0] < -tiny or diagonal.min() < -tiny:
            raise ValueError(f"{name} is indefinite (it has the eigenvalue {values[0]:.3g}); {fix}")
        scale = np.ones(len(W))  # round-off in a row that is otherwise zero
    if np.array_equal(W, np.diag(diagonal)):
        return np.diag(np.sqrt(np.maximum(diagonal, 0)))
    values[values < 4 * len(W) * EPS * values[-1]] = 0  # or round-off would show as its root
    factor = np.sqrt(np.maximum(values, 0))[:, None] * U.T * scale
    left, _, right = np.linalg.svd(factor)
    return right.T @ left.T @ factor  # a rotation, so each column keeps its accuracy
