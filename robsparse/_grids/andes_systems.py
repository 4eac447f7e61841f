"""Linear models of grids with detailed machines, from ANDES."""

from __future__ import annotations

import os
import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import BadZipFile

import control as ct
import numpy as np
from scipy import sparse

from .._numerics.matrices.descriptor import without_algebra
from .._numerics.matrices.state_space import reached
from .._numerics.support.arrays import Array, one_of
from .._numerics.support.errors import warn
from .._numerics.support.runtime import no_warnings, numerics
from .._numerics.support.tables import some
from .case_files import from_extra

_SET_POINTS = {"Exciter": "vref0", "TurbineGov": "paux0"}
_FROZEN = 1e-6  # per second
_AT_LIMIT = 1e-6  # per unit
_NUDGE = 1e-6  # of a set-point; the residuals are linear in it, up to their limiters


def from_andes(system: Any, *, inputs: Any = None, angles: str = "absolute") -> ct.StateSpace:
    """Linearise an ANDES case at its power flow, with exciter and governor inputs.

    Each name ends in its machine's number, as ``omega_GENROU_2`` and ``vref_2`` do, so
    `machine_groups` and the plots know which signals share a site.

    Parameters
    ----------
    system : andes.System, path, or (path, path)
        A system, which is left as it is; any file that ANDES reads; or a ``.raw`` and a ``.dyr``.
    inputs : str or sequence of str, optional
        Names such as ``"vref_2"``, or ``"vref"`` for every exciter and ``"paux"`` for every
        governor. By default all of both. One that cannot move any machine is left out, with a
        warning; if it was asked for by name, that is an error.
    angles : {"absolute", "relative"}
        Relative angles are differences from the first machine's. That removes the pole at zero.

    Returns
    -------
    StateSpace
        Its outputs are its states, as departures from the operating point in per unit and radians.

    Examples
    --------
    >>> import andes
    >>> sys = rs.from_andes(andes.get_case("kundur/kundur_full.xlsx"), inputs="vref")
    >>> sys.nstates, sys.input_labels
    (52, ['vref_1', 'vref_2', 'vref_3', 'vref_4'])
    """
    one_of(angles, "angles", ("absolute", "relative"))
    with no_warnings(), numerics():
        system = _initialised(system)
        dae = system.dae
        sites = _Sites(system)
        names, points = _set_points(system, sites, inputs)
        B = np.transpose([_slope(system, values, k) for values, k in points])
        system.j_update(system.exist.pflow_tds)
        J = sparse.bmat([[_sparse(getattr(dae, f + x)) for x in "xy"] for f in "fg"], "csr")
        limited = _at_limits(system, sites)
        A, B, kept = without_algebra(np.append(dae.Tf, np.zeros(dae.m)), J, B)
    # The state of a part that is switched off never moves. ANDES gives it a tiny unstable pole.
    moves = (A - np.diag(A.diagonal())).any(axis=1) | B.any(axis=1) | (abs(A.diagonal()) > _FROZEN)
    A = A[np.ix_(moves, moves)]
    B = B[moves]
    kept = kept[moves]
    labels = sites.states()
    states = [labels[k] for k in kept]
    acting = _acting(A, B, states, names, inputs)
    B = B[:, acting]
    names = np.array(names)[acting].tolist()
    if limited:
        warn(
            f"system has {some(limited)} at a limit, so the linear model holds for moves in one "
            "direction at most; widen that limit, or leave the input out of inputs"
        )
    if angles == "relative":
        A, B, states = _relative(A, B, states)
    options = {"states": states, "inputs": names, "outputs": states, "remove_useless_states": False}
    return ct.ss(A, B, np.eye(len(A)), 0, dt=0, **options)


def _initialised(given: Any) -> Any:
    """The system at the start of a simulation; a copy, if it has yet to get there."""
    andes = from_extra("andes", "andes")
    if isinstance(given, andes.System):
        system = given if given.TDS.initialized else _copied(andes, given)
    else:
        paths = list(given) if isinstance(given, list | tuple) else [given]
        if not (0 < len(paths) < 3 and all(isinstance(p, str | os.PathLike) for p in paths)):
            raise TypeError(f"system is a {type(given).__name__}; pass an andes.System, or a path")
        missing = [str(path) for path in paths if not Path(path).is_file()]
        if missing:
            raise FileNotFoundError(f"system names {missing[0]!r}, which is no file")
        system = _loaded(andes, *(Path(path).resolve() for path in paths))
    if not system.TDS.initialized:
        if not (system.is_setup or system.setup()) or not system.PFlow.run():
            raise ValueError("the power flow of system does not converge; see the log of ANDES")
        system.TDS.init()
    if system.TDS.test_ok is False or system.dae.t > 0:
        raise ValueError(
            "system is not at its equilibrium, because it has been simulated or a limit binds; "
            "load it afresh, and see the log of ANDES"
        )
    return system


def _loaded(andes: Any, case: Path, dynamics: Path | None = None) -> Any:
    names = case.name if dynamics is None else f"{case.name} with {dynamics.name}"
    with TemporaryDirectory() as folder:
        added = dynamics and str(dynamics)
        if dynamics and not dynamics.suffix.islower():  # ANDES knows .dyr, but not .DYR
            added = shutil.copyfile(dynamics, os.path.join(folder, dynamics.name.lower()))
        try:
            system = andes.load(str(case), addfile=added, no_output=True, default_config=True)
        except (KeyError, IndexError, ValueError, BadZipFile) as error:
            raise ValueError(f"ANDES cannot read system {names}: {error}") from None
    if system is None:
        raise ValueError(f"ANDES cannot read system {names}; see its log")
    return system


def _copied(andes: Any, system: Any) -> Any:
    """As ANDES makes a snapshot. A deep copy's closures would still point at the original."""
    dill = from_extra("dill", "andes")
    system.remove_pycapsule()  # only a cached factorisation
    twin = dill.loads(dill.dumps(system, recurse=True))
    if twin.is_setup:
        placed = {name: model for name, model in twin.models.items() if model.flags.address}
        andes.system.fix_view_arrays(twin, placed)
    return twin


class _Sites:
    """The machine at which each device sits."""

    def __init__(self, system: Any) -> None:
        self._system = system
        machines = [
            pair
            for model in system.SynGen.models.values()
            for pair in zip(model.idx.v, model.bus.v, strict=True)
        ]
        endings = [_words(idx)[-1] for idx, _ in machines]
        if len(set(endings)) < len(endings):
            endings = ["".join(_words(idx)) for idx, _ in machines]
        self._of_machine = {idx: end for (idx, _), end in zip(machines, endings, strict=True)}
        self._of_bus = {bus: self._of_machine[idx] for idx, bus in machines[::-1]}

    def of(self, model: Any, k: int) -> str:
        if model.group == "SynGen":
            return self._of_machine[model.idx.v[k]]
        if hasattr(model, "avr"):
            return self._of_machine[self._system.Exciter.get("syn", model.avr.v[k], "v")]
        if hasattr(model, "syn"):
            return self._of_machine[model.syn.v[k]]
        if hasattr(model, "bus"):
            bus = model.bus.v[k]
            return self._of_bus.get(bus, "bus" + "".join(_words(bus)))
        return "".join(_words(f"{model.class_name} {k + 1}"))

    def states(self) -> list[str]:
        names = [re.sub(r"\W", "_", name) for name in self._system.dae.x_name]
        for model in self._system.models.values():
            for name, state in model.states.items() if model.n else ():
                for k, place in enumerate(state.a):
                    names[place] = f"{name}_{model.class_name}_{self.of(model, k)}"
        return _distinct(names)


def _words(idx: Any) -> list[str]:
    return re.findall("[A-Za-z0-9]+", str(idx).removesuffix(".0")) or ["0"]


def _distinct(names: list[str]) -> list[str]:
    """Devices of one kind at one site are numbered, in front of the site."""
    counts: dict[str, int] = {}
    found = []
    for name in names:
        counts[name] = counts.get(name, 0) + 1
        head, _, site = name.rpartition("_")
        found.append(name if counts[name] == 1 else f"{head}_{counts[name]}_{site}")
    return found


def _set_points(system: Any, sites: _Sites, inputs: Any) -> tuple[list[str], list[tuple]]:
    """The names of the set-points that `inputs` asks for, and each one's array and index."""
    found = [
        (f"{service[:-1]}_{sites.of(model, k)}", (_set_point(model, service).v, k))
        for group, service in _SET_POINTS.items()
        for model in system.groups[group].models.values()
        for k in range(model.n)
        if model.ue.v[k]
    ]
    if not found:
        raise ValueError("system has no exciter or governor in service; add its dynamic data")
    known = dict(zip(_distinct([name for name, _ in found]), (x for _, x in found), strict=True))
    chosen: list[str] = []
    for asked in list(known) if inputs is None else np.ravel(inputs).tolist():
        kind = str(asked).removesuffix("0") + "_"
        more = [name for name in known if name == asked]
        if not more and kind in ("vref_", "paux_"):
            more = [name for name in known if name.startswith(kind)]
        if not more:
            raise ValueError(f'inputs names {asked!r}; pass "vref", "paux", or {some(list(known))}')
        chosen += more
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError("inputs is empty or names an input twice; list each input once")
    return chosen, [known[name] for name in chosen]


def _set_point(model: Any, service: str) -> Any:
    """A governor whose equations have no auxiliary input, as TG2's, takes it at its power order."""
    variables = model.cache.all_vars.values()
    readers = [x for x in variables if x.name != "paux" and "paux" in (x.e_str or "")]
    if service == "paux0" and not readers and hasattr(model, "pref0"):
        return model.pref0
    return getattr(model, service)


def _acting(A: Array, B: Array, states: list[str], names: list[str], inputs: Any) -> Array:
    """Which inputs can move a machine's speed."""
    speeds = np.array([name.startswith("omega_") for name in states])
    felt = reached(A.T != 0, speeds)
    acting = np.count_nonzero(B[felt], axis=0) > 0
    idle = np.array(names)[~acting].tolist()
    cause = f"no machine of system responds to {some(idle)}, as when a limit or a switch blocks it"
    if not acting.any() or set(idle) & set(np.ravel(inputs).tolist()):
        raise ValueError(f"{cause}; pass other inputs, or check that device's data")
    if idle:
        warn(f"{cause}; the model has no such input")
    return acting


def _at_limits(system: Any, sites: _Sites) -> list[str]:
    """The exciters, governors and stabilisers in service that have a signal at or past a limit."""
    discrete = from_extra("andes.core.discrete", "andes")
    found = []
    for group in (*_SET_POINTS, "PSS"):
        for model in system.groups[group].models.values():
            at_limit = np.zeros(model.n, bool)
            for part in model.discrete.values() if model.n else ():
                is_limiter = isinstance(part, discrete.Limiter) and part.enable
                if not is_limiter or isinstance(part, discrete.DeadBand):
                    continue
                if not part.no_lower:
                    at_limit |= part.u.v <= part.sign_lower.v * part.lower.v + _AT_LIMIT
                if not part.no_upper:
                    at_limit |= part.u.v >= part.sign_upper.v * part.upper.v - _AT_LIMIT
            found += [
                f"the {model.class_name} of machine {sites.of(model, k)}"
                for k in np.flatnonzero(at_limit).tolist()
                if model.ue.v[k]
            ]
    return found


def _sparse(M: Any) -> sparse.coo_matrix:
    return sparse.coo_matrix((np.ravel(M.V), (np.ravel(M.I), np.ravel(M.J))), M.size)


def _slope(system: Any, values: Array, k: int) -> Array:
    """How all residuals change with one set-point."""
    residuals = []
    before = values[k]
    for values[k] in (before + _NUDGE, before - _NUDGE, before):
        system.TDS.fg_update(system.exist.pflow_tds)
        residuals.append(np.append(system.dae.f, system.dae.g))
    return (residuals[0] - residuals[1]) / (2 * _NUDGE)


def _relative(A: Array, B: Array, states: list[str]) -> tuple[Array, Array, list[str]]:
    """Without the common angle, which also moves any state that follows a bus's angle."""
    turns = np.array([name.startswith("delta_") for name in states])
    followers = np.array([not name.startswith("omega_") for name in states]) & ~turns
    common = 1.0 * turns
    pushed = A @ turns
    tolerance = 1e-6 * abs(A[:, turns]).sum(axis=1).max()
    if abs(pushed).max() > 1e-6 * tolerance:
        common[followers] = -np.linalg.lstsq(A[:, followers], pushed, rcond=None)[0]
    if not turns.any() or abs(A @ common).max() > tolerance:
        raise ValueError(
            'system has a fixed angle, such as an infinite bus; pass angles="absolute"'
        )
    first = turns.argmax()
    kept = np.arange(len(A)) != turns.argmax()
    A, B = (M - np.outer(common, M[first]) for M in (A, B))
    return A[np.ix_(kept, kept)], B[kept], np.array(states)[kept].tolist()
