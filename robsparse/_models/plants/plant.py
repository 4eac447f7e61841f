"""The one place where user input becomes a checked, partitioned plant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..._numerics.forms.fractional import Form, constant, placed
from ..._numerics.matrices.balls import Ball, exact, rounded
from ..._numerics.matrices.scaling import typical_rate
from ..._numerics.matrices.state_space import Matrices, is_well_posed, reached, split, with_gain
from ..._numerics.support.arrays import Array, as_array, as_matrix
from ..._numerics.support.tables import some
from ..._numerics.systems.time_domain import abscissa, in_steps, is_stable
from ..controllers.controller import Controller, as_controller, require_same_time
from ..controllers.derivatives import Rate, with_rates
from ..controllers.links import Links
from ..uncertain.uncertain_system import USS, as_uss
from ..uncertain.uncertainty import Block, as_blocks
from .fixed_modes import why_unstabilisable
from .hidden_mode_search import find_hidden_modes
from .hidden_modes import YARDSTICK, HiddenMarginalModes
from .memory import DEFAULT_LIMIT, MemoryLimit
from .partition import Partition, make_partition, shows_states
from .realisation import realised
from .signals import Signals, port_names


class Wiring(NamedTuple):
    """The arguments that say how a gain connects to a system, as in `certify`."""

    sign: Any = -1
    feedback: Any = None
    controls: Any = None
    measurements: Any = None
    integral_action: Any = None


@dataclass(frozen=True, eq=False)
class Plant:
    """A plant and its reference gain, in the user's units.

    ::

        dx/dt = (A + dA) x + Bd d + (Bu + dB) u        z = Cz x + Dzd d + Dzu u
            u = K y                                    y = Cy x + Dyd d + Dyu u

    The user's sign is folded into the columns of u, so every gain, mask and bound means the same
    here as it does to the user. A controller's states come last in x, and first in u and in y.
    """

    A: Array
    Bd: Array
    Bu: Array
    Cz: Array
    Dzu: Array
    Cy: Array
    K_ref: Array
    blocks: tuple[Block, ...]
    sign: int
    signals: Signals
    partition: Partition  # where d, u, z and y are in the user's system
    direct: Array | None = None  # all four blocks of feedthrough, if Dzu is not the only one
    uncertain: Form | None = None  # `matrices`, joined, as they depend on parameters
    dt: Any = 0
    links: Links | None = None  # if any of them may be late or lost
    hidden: tuple[Any, ...] = ()  # the fields of `drifts`
    inexact: Form | None = None  # as `uncertain`, for a model that has only rounding errors
    gains_are_rounded: bool = False  # a controller came as a transfer function
    rates: tuple[tuple[int, int], ...] = ()  # the last measurements, as each `Rate`'s fields

    @property
    def form(self) -> Form | None:
        """`matrices`, joined, unless they are exactly the user's own numbers."""
        return self.uncertain or self.inexact

    def enclosed_gain(self, K: Array) -> Ball:
        """A ball that holds the controller which the user gave."""
        return rounded(K) if self.gains_are_rounded else exact(K)

    def enclosed_change(self, K: Array, K_ref: Array) -> Ball:
        """The same for ``K - K_ref``. Two controllers with equal matrices are one controller."""
        if np.array_equal(K, K_ref):
            return exact(K) - K_ref
        return self.enclosed_gain(K) - self.enclosed_gain(K_ref)

    @property
    def sampled(self) -> bool:
        return bool(self.dt)

    @property
    def order(self) -> int:
        """The number of the controller's states."""
        return len(self.signals.k)

    @property
    def matrices(self) -> Matrices:
        """From ``[d; u]`` to ``[z; y]``."""
        D = self.direct
        if D is None:
            D = np.pad(self.Dzu, [(0, len(self.Cy)), (self.Bd.shape[1], 0)])
        return Matrices(self.A, np.hstack([self.Bd, self.Bu]), np.vstack([self.Cz, self.Cy]), D)

    @property
    def hidden_modes(self) -> HiddenMarginalModes | None:
        return HiddenMarginalModes(*self.hidden) if self.hidden else None

    @property
    def steady(self) -> Matrices:
        """`matrices`, with the poles of the drifts moved inside."""
        given, hidden_modes = self.matrices, self.hidden_modes
        return (
            given._replace(A=given.A - hidden_modes.V @ hidden_modes.W) if hidden_modes else given
        )

    @property
    def is_uncertain(self) -> bool:
        acts = any(block.acts for block in self.blocks)
        return acts or self.uncertain is not None or self.links is not None

    @property
    def rate(self) -> float:
        """The reference loop's typical pole frequency, per sample if there are samples."""
        return typical_rate(in_steps(with_gain(self.steady, self.K_ref), self.sampled).A)

    @property
    def direct_paths(self) -> Array:
        """Which inputs reach which outputs past no state, for any values of the parameters."""
        n = len(self.A)
        form = self.uncertain
        if form is None:
            return self.matrices.D != 0
        through = [reached(form.F != 0, column != 0) for column in form.R[:, n:].T]
        return (form.M[n:, n:] != 0) | (form.L[n:] != 0) @ np.transpose(through)

    @property
    def lacks_h2(self) -> bool:
        """Whether the nominal reference loop passes d straight to z, in continuous time."""
        if self.sampled or self.direct is None:
            return False
        A, B, C, D = self.matrices.map(exact)
        loop = with_gain(Matrices(A[:0, :0], B[:0], C[:, :0], D), exact(self.K_ref))
        return bool(loop.D.size[: len(self.Cz), : self.Bd.shape[1]].any())

    def gain(self, K: Any, name: str = "K") -> Array:
        """Check another gain, or a controller of at most this order."""
        given = as_controller(K, name, self.dt, self.sign)
        shape = self.K_ref.shape
        if not set(given.rates) <= set(self.rates):
            raise ValueError(f"{name} is improper where K_ref is not; give its derivative a filter")
        if np.shape(given.K) != shape:
            given = given.reading([Rate(*rate) for rate in self.rates])
        K = given.K
        own = len(given.states)
        is_flat = K.ndim == 1 and not self.order and 1 in shape and K.size == max(shape)
        if not own and (K.shape == shape or is_flat):
            return K.reshape(shape)
        m, q = len(self.signals.u), len(self.signals.y)
        if K.ndim == 1 and 1 in (m, q) and K.size == m * q:
            K = K.reshape(m, q)
        if own and K.shape != (own + m, own + q):
            raise ValueError(
                f"{name} has {K.shape[1] - own} inputs and {len(K) - own} outputs; "
                f"give it those of K_ref, {q} and {m}"
            )
        if K.shape != (own + m, own + q) or own > self.order:
            raise ValueError(f"{name} has shape {K.shape}; give it the shape of K_ref, {shape}")
        return Controller(K, given.states).padded(self.order, self.idle_pole).K

    @property
    def idle_pole(self) -> float:
        """For a state that is there only to give two controllers one order."""
        return 1 - min(self.rate, 1) if self.sampled else -self.rate

    def closed(self, K: Array) -> Matrices:
        """The nominal closed loop, from d to z."""
        return with_gain(self.matrices, K).part(slice(len(self.Cz)), slice(self.Bd.shape[1]))

    def is_well_posed(self, K: Array) -> bool:
        if self.direct is None:
            return True
        return is_well_posed(K, self.direct[len(self.Cz) :, self.Bd.shape[1] :])

    def stabilises(self, K: Array) -> bool:
        """Whether the nominal loop is stable, but for hidden modes that the gain keeps."""
        if not self.is_well_posed(K):
            return False
        is_kept = self.hidden_modes and (K is self.K_ref or self.hidden_modes.are_kept_by(K))
        given = self.steady if is_kept else self.matrices
        return is_stable(in_steps(with_gain(given, K), self.sampled).A, self.sampled)

    def for_gain(self, K: Array) -> Plant:
        """Without the hidden modes, if the reference is stable as given and K has none either."""
        if (
            not self.hidden_modes
            or self.hidden_modes.are_kept_by(K)
            or self.hidden_modes.are_kept_by(self.K_ref)
        ):
            return self
        as_given = replace(self, hidden=())
        return as_given if as_given.stabilises(self.K_ref) else self

    def with_hidden_modes(self, *, judged: bool = False) -> Plant:
        """With the marginal modes that neither z nor the uncertainty can see, if there are any.

        The reference is `judged` if a proof is to be about its own loop.
        """
        K = self.K_ref
        n = len(self.A)
        z = len(self.Cz)
        if not self.is_well_posed(K):
            return self
        A, B, C, D = self.matrices.part(slice(None), slice(-len(K), None))
        reads = [np.hstack([block.EA, block.EB]) for block in self.blocks if block.acts]
        if self.uncertain is not None:
            reads.append(self.uncertain.R[:, np.r_[:n, -len(K) : 0]])
        outputs = np.hstack([C, D])
        C, D = np.hsplit(np.vstack([outputs[:z], *reads, outputs[z:]]), [n])
        hidden_modes = find_hidden_modes(Matrices(A, B, C, D), K, z, self.sampled, judged=judged)
        return replace(self, hidden=tuple(hidden_modes or ()))

    def confirmed(self) -> Plant:
        """A stored plant, with its hidden modes tested afresh; a ValueError if they fail.

        The stored change of A stays, because a witness fits only that one.
        """
        if (stored := self.hidden_modes) is None:
            return self
        if (found := self.with_hidden_modes().hidden_modes) is not None:
            projected = found.V @ np.linalg.solve(found.W @ found.V, found.W @ stored.V)
            errors, sizes = (np.linalg.norm(M, axis=1) for M in (stored.V - projected, projected))
            if (errors <= YARDSTICK * sizes).all():
                return replace(self, hidden=tuple(found._replace(V=stored.V, W=stored.W)))
        raise ValueError("the stored modes are not hidden and marginal")


def as_model(sys: Any, name: str = "sys") -> USS:
    """A checked system in the user's own states, certain or not."""
    if isinstance(sys, ct.TransferFunction):
        raise TypeError(
            f"{name} is a transfer function, but the uncertainty and state feedback refer to "
            "particular states; pass a StateSpace in your own coordinates, or control.ss(sys)"
        )
    if not isinstance(sys, ct.StateSpace | USS):
        raise TypeError(f"{name} is a {type(sys).__name__}; pass control.ss(A, B, C, D), or a uss")
    if not (sys.nstates and sys.ninputs and sys.noutputs):
        raise ValueError(f"{name} lacks states, inputs or outputs; give it at least one of each")
    return as_uss(sys, name)


def as_matrices(sys: Any, name: str = "sys") -> Matrices:
    """Checked copies of a certain system's A, B, C and D."""
    if as_model(sys, name) is sys:
        raise TypeError(f"{name} is a uss; pass a StateSpace here, such as its .nominal")
    return realised(sys, name)


def as_integrated(C: Any, n: int) -> Array:
    """Check `integral_action`."""
    C = as_matrix(C, "integral_action", column=n == 1)
    if C.shape[1] != n:
        raise ValueError(f"integral_action has shape {C.shape}; give it one column per state ({n})")
    return C


def make_plant(
    sys: Any,
    K_ref: Any,
    unc: Any,
    wiring: Wiring,
    rival: Any = None,
    *,
    name: str = "K_ref",
    memory: MemoryLimit = DEFAULT_LIMIT,
) -> Plant:
    """Check and partition what the user passed, with room for a `rival` controller's states.

    An error calls the reference by `name`. Under any other name it is judged itself, so that its
    loop may hide a marginal mode only if it does so to round-off.
    """
    if isinstance(sys, ct.StateSpace | USS):
        states = sys.nstates + (getattr(K_ref, "nstates", None) or 0)
        given = unc if isinstance(unc, list | tuple) else [unc] * (unc is not None)
        constant = isinstance(sys, USS) or any(getattr(x, "constant", False) for x in given)
        ports = sys.ninputs + sys.noutputs + 2 * len(given)
        memory.require(states, ports, uncertain=bool(given), constant=constant)
    try:
        return _checked_plant(sys, K_ref, unc, wiring, rival, judged=name != "K_ref")
    except (TypeError, ValueError) as error:
        error.args = tuple(str(part).replace("K_ref", name) for part in error.args)
        raise


def _checked_plant(
    sys: Any, K_ref: Any, unc: Any, wiring: Wiring, rival: Any, *, judged: bool
) -> Plant:
    if _needs_no_states(sys, K_ref, unc, wiring):
        sys = as_uss(sys, "sys")
        wiring = wiring._replace(feedback="output")
    model = as_model(sys)
    signs = as_array(wiring.sign, "sign")
    if signs.size != 1 or signs.item() not in (-1, 1):
        raise ValueError(f"sign is {wiring.sign!r}; pass -1 for u = -K y, or +1 for u = K y")
    reference = as_controller(K_ref, "K_ref", model.dt, int(signs.item()))
    dt = model.dt
    if reference.states:
        dt = require_same_time(dt, reference.dt, "sys", "K_ref")
    other = Controller(np.zeros(0))
    if isinstance(rival, ct.LTI) or hasattr(rival, "control_law"):
        other = as_controller(rival, "K", dt)
    reference = reference.reading(sorted({*reference.rates, *other.rates}))
    named = sys if isinstance(sys, ct.StateSpace) else model.nominal
    plant = _assembled(model._form, named, reference, unc, wiring, dt or 0)
    plant = plant.with_hidden_modes(judged=judged)
    if not plant.stabilises(plant.K_ref):
        raise ValueError(_why_not_stabilising(plant))
    if len(other.states) > plant.order:
        reference = replace(reference, K=plant.K_ref).padded(len(other.states), plant.idle_pole)
        wiring = wiring._replace(feedback="state" if plant.partition.reads_states else "output")
        plant = _assembled(model._form, named, reference, unc, wiring, dt or 0).with_hidden_modes()
    return replace(plant, gains_are_rounded=reference.is_rounded or other.is_rounded)


def _needs_no_states(sys: Any, K_ref: Any, unc: Any, wiring: Wiring) -> bool:
    """Whether sys is a transfer function, and nothing refers to its states."""
    if not isinstance(sys, ct.TransferFunction):
        return False
    if unc is not None or wiring.feedback == "state" or wiring.integral_action is not None:
        return False
    given = as_controller(K_ref, "K_ref", sys.dt)
    fits_as_column = given.K.ndim == 1 and given.K.size <= sys.ninputs
    return bool(given.states or given.rates or fits_as_column or given.K.shape[-1] <= sys.noutputs)


def _assembled(
    form: Form, sys: ct.StateSpace, reference: Controller, unc: Any, wiring: Wiring, dt: Any
) -> Plant:
    K_ref, k, rates = reference.K, reference.states, reference.rates
    n = sys.nstates
    sign = int(np.ravel(wiring.sign)[0])
    integrated = _integrated(wiring.integral_action, sys)
    order = len(k)
    p = len(integrated)
    feedback = wiring.feedback
    K_ref = np.atleast_2d(K_ref) if p else K_ref
    extra = p + len(rates)
    static = K_ref[order:, order : K_ref.shape[1] - extra] if order or extra else K_ref
    if not static.size:
        raise ValueError(f"K_ref has shape {K_ref.shape}; add a column for each integrator ({p})")
    if order and (len(static) > sys.ninputs or static.shape[1] > max(sys.noutputs, n)):
        raise ValueError(
            f"K_ref has {static.shape[1]} inputs and {len(static)} outputs, but sys has "
            f"{sys.noutputs} outputs and {sys.ninputs} inputs; pass a controller from y to u"
        )
    if feedback is None and (order or rates) and static.shape[1] <= sys.noutputs:
        feedback = "output"
    elif feedback is None and p and static.shape[1] == n:
        feedback = "state"
    partition = make_partition(sys, static, feedback, wiring.controls, wiring.measurements)
    signals = partition.signals(sys)
    m = len(partition.u)
    chosen = None if wiring.controls is None else signals
    blocks = tuple(_widened(b, sign, p + order, order) for b in as_blocks(unc, n, m, chosen))

    # Rows [x; integrators; xk; z; xk; y; integrators] and columns [x; integrators; xk; d; xk; u].
    d = len(partition.d)
    z = len(partition.z)
    q = len(partition.y)
    size = n + p + order
    y = size + z + order
    u = size + d + order
    states = slice(n)
    rows = {0: states, size: n + np.array(partition.z)}
    parts = [(n, 0, constant(integrated)), (n, n, constant(bool(dt) * np.eye(p)))]
    parts += [
        (n + p, size + d, constant(np.eye(order))),
        (size + z, n + p, constant(np.eye(order))),
    ]
    parts.append((y + q, n, constant(np.eye(p))))
    if partition.reads_states:
        parts.append((y, 0, constant(np.eye(n)[list(partition.y)])))
    else:
        rows[y] = n + np.array(partition.y)
    columns = {0: states, size: n + np.array(partition.d), u: n + np.array(partition.u)}
    shape = y + q + p, u + m
    whole = _spread(form, shape, rows, columns, (u, sign))
    if partition.d_enters_with_u and not partition.z_is_y:
        whole = _without_path(whole, slice(size, size + z), slice(size, size + d))
    whole = placed(shape, [(0, 0, whole), *parts]).reduced()

    integrals = port_names([f"xi[{i}]" for i in range(p)], signals.x + signals.y)
    sensors = (*signals.y, *integrals)
    whole = with_rates(whole, size, sensors, rates, blocks)
    derived = port_names(["d_dt_" * rate.order + sensors[rate.sensor] for rate in rates], sensors)
    signals = replace(signals, x=(*signals.x, *integrals), y=(*sensors, *derived), k=k)
    A, B, C, D = split(whole.M, size)
    pieces = (M.copy() for M in (A, B[:, :d], B[:, d:], C[:z], D[:z, d:], C[z:]))
    direct = D.copy() if D[z:].any() or D[:, :d].any() else None
    K_ref = K_ref.reshape(order + m, -1)
    uncertain = whole if whole.owners else None
    plant = Plant(*pieces, K_ref, blocks, sign, signals, partition, direct, uncertain, dt)  # type: ignore
    plant = replace(plant, rates=tuple(map(tuple, rates)))  # type: ignore[arg-type]
    return plant if whole.owners or whole.is_exact else replace(plant, inexact=whole)


def _integrated(C: Any, sys: ct.StateSpace) -> Array:
    """What is to be integrated; nothing if `lqr_plant` has added those integrators already."""
    n = sys.nstates
    if C is None:
        return np.zeros((0, n))
    given = as_matrix(C, "integral_action")
    if sum(given.shape) == n and np.array_equal(sys.A[given.shape[1] :, : given.shape[1]], given):
        return np.zeros((0, n))
    return as_integrated(C, n)


def _spread(form: Form, shape: Any, rows: dict, columns: dict, signed: tuple[int, int]) -> Form:
    """Some rows and columns of a form, each set at its place; from one column on, with a sign."""
    (into, taken), (onto, chosen) = (
        _places(*pair) for pair in zip((rows, columns), form.shape, strict=True)
    )
    left, right = np.zeros((shape[0], len(taken))), np.zeros((len(chosen), shape[1]))
    left[into, range(len(taken))] = 1
    right[range(len(chosen)), onto] = np.where(onto < signed[0], 1, signed[1])
    return form.part(taken, chosen).between(left, right)


def _places(parts: dict, size: int) -> tuple[Array, Array]:
    taken = [np.arange(size)[index] for index in parts.values()]
    into = [start + np.arange(len(part)) for start, part in zip(parts, taken, strict=True)]
    return np.concatenate(into), np.concatenate(taken)


def _without_path(form: Form, z: slice, d: slice) -> Form:
    """A disturbance at the controls is no part of the effort that z may count."""
    return form.without(z, d)


def _widened(block: Block, sign: int, states: int, controls: int) -> Block:
    D, EA = np.pad(block.D, [(0, states), (0, 0)]), np.pad(block.EA, [(0, 0), (0, states)])
    return replace(block, D=D, EA=EA, EB=np.pad(sign * block.EB, [(0, 0), (controls, 0)]))


def _why_not_stabilising(plant: Plant) -> str:
    K_ref, names = plant.K_ref, plant.signals
    if not plant.is_well_posed(K_ref):
        return (
            "the algebraic loop of K_ref and the feedthrough Dyu is ill-posed, because "
            "I - sign * K_ref Dyu is singular; change either, or give the sensors a lag"
        )
    if plant.stabilises(np.vstack([K_ref[: plant.order], -K_ref[plant.order :]])):
        return (
            f"K_ref does not stabilise sys with sign={plant.sign:+d}, but its negative does; "
            f"pass sign={-plant.sign:+d} (the law is u = sign * K y)"
        )
    A, A_ref = (
        in_steps(M, plant.sampled).A for M in (plant.steady, with_gain(plant.steady, K_ref))
    )
    if reason := why_unstabilisable(A, plant.Bu, plant.Cy, plant.sampled, names.states):
        return f"K_ref does not stabilise sys, and to working precision no gain can: {reason}"
    worst = abscissa(A_ref, plant.sampled)
    pole = f"real part {worst:.3g}, not clearly below zero"
    if plant.sampled:
        pole = f"modulus {1 + worst:.6g}, not clearly below one"
    source = f", such as one from control.{'d' * plant.sampled}lqr" * shows_states(plant.Cy)
    return (
        f"K_ref does not stabilise sys: a closed-loop pole has {pole}; pass a stabilising gain "
        f"from {some(names.y, 3)} to {some(names.u, 3)}{source}"
    )
