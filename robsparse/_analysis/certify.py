"""Certificates for any gain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._models.plant import make_plant
from .._models.uncertainty import Uncertainties
from .._numerics.arrays import Array
from .._numerics.runtime import numerics
from .._numerics.scaling import is_stable
from .._numerics.tables import Table, Tabular, percent
from .lemma_bounds import Stability, least_h2, least_hinf
from .nominal import h2, hinf
from .scaled_loop import Loop, scaled_loop
from .witness import Witness, in_user_units

FIGURES = ("certified", "h2_bound", "hinf_bound", "r2_bound", "rinf_bound", "r2", "rinf", "margin")


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Tabular):
    """What is proved about a gain. No norm or bound is squared.

    Attributes
    ----------
    certified : bool
        The loop is stable and both bounds hold, for every admissible Delta.
    h2_bound, hinf_bound : float
        Bounds on the norms of ``S - S_ref``; ``inf`` when not certified.
    r2_bound, rinf_bound : float
        The same, as fractions of the norms of ``S_ref``.
    r2, rinf : float
        The nominal deviations as such fractions; ``inf`` if the nominal loop is unstable.
    margin : float
        The largest factor on every `rho` for which stability is proved. It is 0 if the nominal
        loop is unstable, and ``inf`` if it is stable and there is no uncertainty.
    h2_witness, hinf_witness : Witness or None
        The checked solutions of the two inequalities.
    reason : str
        Why the gain is not certified; empty if it is.
    """

    certified: bool
    h2_bound: float
    hinf_bound: float
    r2_bound: float
    rinf_bound: float
    r2: float
    rinf: float
    margin: float
    h2_witness: Witness | None = None
    hinf_witness: Witness | None = None
    reason: str = ""

    def to_dict(self) -> dict[str, Any]:
        """The figures and witnesses as plain arrays, for ``savemat`` or ``numpy.savez``."""
        data = {name: np.array(getattr(self, name)) for name in FIGURES}
        for name, witness in (("h2", self.h2_witness), ("hinf", self.hinf_witness)):
            if witness is not None:
                data[f"{name}_X"] = witness.X.copy()
                data[f"{name}_multipliers"] = witness.multipliers.copy()
                if witness.basis is not None:
                    data[f"{name}_basis"] = witness.basis.copy()
        return data

    def _table(self) -> Table:
        rows = [
            ("deviation", "nominal", "bound", "absolute bound"),
            ("H2", percent(self.r2), percent(self.r2_bound), f"{self.h2_bound:.4g}"),
            ("H-infinity", percent(self.rinf), percent(self.rinf_bound), f"{self.hinf_bound:.4g}"),
        ]
        if not self.certified:
            return Table("Certificate: NOT certified", rows, [self.reason])
        notes = [f"stable for up to {self.margin:.4g} times the uncertainty"]
        return Table("Certificate: certified", rows, notes if self.margin < np.inf else [])


def certify(
    sys: ct.StateSpace,
    K: Any,
    K_ref: Any,
    unc: Uncertainties = None,
    *,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
) -> Certificate:
    """Bound how far the loop under a gain strays from the reference, over all the uncertainty.

    Parameters
    ----------
    sys : StateSpace
        The plant, with inputs ``[d; u]`` and outputs ``[z; y]``.
    K : array_like or static StateSpace
        The gain to judge. It may come from anywhere, and need not stabilise.
    K_ref : array_like or static StateSpace
        The reference gain, which must stabilise the nominal plant.
    unc : Uncertainty or sequence of Uncertainty, optional
        Independent blocks of uncertainty.
    sign : {-1, +1}
        The law is ``u = sign * K y``.
    feedback : {"state", "output"}, optional
        What the gain reads, where the shapes leave that open.
    controls, measurements : str, int or sequence of these, optional
        The inputs that are u and the outputs that are y, by name or index, in the order of the
        gain's rows and columns; by default the last ones. With ``feedback="state"``,
        `measurements` lists states.

    Returns
    -------
    Certificate
        The least bounds of the paper's Lemmas 2 and 3, each with a checked witness.

    Examples
    --------
    >>> plant = ct.ss(-1, 1, 1, 0)
    >>> certificate = rs.certify(plant, 0.5, 1.0, rs.Uncertainty(1, 1, rho=0.3))
    >>> certificate.certified, round(certificate.rinf, 3), round(certificate.margin, 3)
    (True, 0.333, 5.0)
    """
    with numerics():
        plant = make_plant(sys, K_ref, unc, sign, feedback, controls, measurements)
        return certificate_of(scaled_loop(plant), plant.gain(K))


def relative(deviation: float, reference: float) -> float:
    """A deviation as a fraction of the reference's norm, which may be zero."""
    if reference == 0:
        return np.inf if deviation else 0.0
    return float(deviation / reference)


def certificate_of(loop: Loop, K: Array) -> Certificate:
    """Certify a checked gain."""
    closed = loop.closed(K)
    r2 = rinf = np.inf
    margin = 0.0

    def refusal(reason: str) -> Certificate:
        return Certificate(False, np.inf, np.inf, np.inf, np.inf, r2, rinf, margin, reason=reason)

    if not is_stable(closed.A):
        return refusal("the nominal loop is not stable")
    system, units = loop.deviation(K)
    uncertain = system.channels.count > 0
    stability = Stability(closed)
    margin = stability.margin() if uncertain else np.inf

    h2_proof = hinf_proof = peak = None
    if margin > 1 and stability.multipliers is not None:
        h2_proof = least_h2(system, stability.multipliers)
        hinf_proof, peak = least_hinf(system, stability.multipliers)
    if uncertain or peak is None:
        peak = hinf(system)
    r2 = relative(h2(system) * units.share, loop.reference_h2)
    rinf = relative(peak * units.share, loop.reference_hinf)
    if 0 < margin <= 1:
        return refusal(f"stability is proved for only {margin:.4g} times the uncertainty")
    if h2_proof is None or hinf_proof is None:
        margin = margin if uncertain else 0.0
        return refusal(
            "the loop is too near to instability, or its terms cancel too closely, "
            "for a proof in double precision"
        )

    h2_bound, h2_witness = h2_proof.witness(units, hinf=False)
    hinf_bound, hinf_witness = hinf_proof.witness(units, hinf=True)
    r2_bound, rinf_bound = (
        relative(in_user_units(proof.bound, units.share), reference)
        for proof, reference in zip((h2_proof, hinf_proof), loop.proved_reference, strict=True)
    )
    return Certificate(
        True, h2_bound, hinf_bound, r2_bound, rinf_bound, r2, rinf, margin, h2_witness, hinf_witness
    )
