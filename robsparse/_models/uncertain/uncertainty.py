"""Norm-bounded parametric uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..._numerics.support.arrays import Array, as_array, as_matrix, as_number
from ..plants.signals import Signals
from ..words import counted


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Uncertainty:
    """One block of uncertainty, ``[dA dB] = D @ Delta @ [EA EB]`` with ``||Delta|| <= rho``.

    Parameters
    ----------
    D : array_like, shape (n, i)
        Where the perturbation enters. A vector is a column.
    EA : array_like, shape (j, n), optional
        The states that it reads. A vector is a row.
    EB : array_like, shape (j, m), optional
        The controls that it reads, in the order of the gain's rows. The disturbance's input
        matrix is never perturbed.
    rho : float, default 1
        The bound on the largest singular value of the real i x j matrix Delta.
    name : str, optional
        A label for tables.
    repeated : bool, default False
        Delta is one number times the identity. `worst_case` and `samples_plot` then try only
        such matrices.
    constant : bool, default False
        Delta does not vary in time, so the bounds may be far tighter. If Delta is a number or
        `repeated`, they also use that it is real. Otherwise the paper's lemmas apply.

    Examples
    --------
    A unit mass whose spring constant is known to 0.2:

    >>> rs.Uncertainty(D=[0, -1], EA=[1, 0], rho=0.2).shape
    (1, 1)
    """

    D: Array
    EA: Array | None
    EB: Array | None
    rho: float
    name: str | None
    repeated: bool
    constant: bool = False
    # The inputs that EB's columns stand for, if the block was derived from a system.
    _inputs: tuple[str, ...] = field(default=(), init=False)

    def __init__(
        self,
        D: Any,
        EA: Any = None,
        EB: Any = None,
        rho: Any = 1.0,
        *,
        name: str | None = None,
        repeated: bool = False,
        constant: bool = False,
    ) -> None:
        if EA is None and EB is None:
            raise ValueError("EA and EB are both None; give EA to perturb A, or EB to perturb B")
        if EA is not None:
            EA = as_matrix(EA, "EA")
        if EB is not None:
            EB = as_matrix(as_array(EB, "EB"), "EB", column=EA is not None and len(EA) > 1)
        if EA is not None and EB is not None and len(EA) != len(EB):
            raise ValueError(
                f"EA has {counted(len(EA), 'rows')} and EB has {len(EB)}; give each one per "
                "column of Delta"
            )
        fields = {"D": as_matrix(D, "D", column=True), "EA": EA, "EB": EB}
        options = {"rho": as_number(rho, "rho"), "name": name, "repeated": bool(repeated)}
        self.__dict__.update(fields, **options, constant=bool(constant), _inputs=())
        if repeated and self.shape[0] != self.shape[1]:
            raise ValueError(
                f"repeated needs a square Delta, not {self.shape}; give D one column per row of EA"
            )

    def __repr__(self) -> str:
        name = f" {self.name}" if self.name else ""
        reach = " and ".join(M for M, E in (("A", self.EA), ("B", self.EB)) if E is not None)
        rows, columns = self.shape
        kind = f"{rows} x {columns} Delta"
        if self.constant:
            kind = f"constant {kind}"
        return f"<Uncertainty{name}: {kind} in {reach}, rho={self.rho:.4g}>"

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of Delta."""
        return self.D.shape[1], next(len(E) for E in (self.EA, self.EB) if E is not None)


Uncertainties: TypeAlias = Uncertainty | Sequence[Uncertainty] | None


@dataclass(frozen=True, eq=False)
class Block:
    """An uncertainty that fits its plant, with no matrix left out."""

    D: Array
    EA: Array
    EB: Array
    rho: float
    repeated: bool
    constant: bool = False
    name: str = "unc"
    ED: Array | None = None  # the disturbances that it reads: those that add to the controls

    @property
    def is_scalar(self) -> bool:
        return self.repeated or self.D.shape[1] == len(self.EA) == 1

    @property
    def acts(self) -> bool:
        return bool(self.rho and self.D.any() and (self.EA.any() or self.EB.any()))


def with_inputs(block: Uncertainty, names: Sequence[str]) -> Uncertainty:
    """Record on a new block which inputs its EB reads, so that `controls` cannot mix them up."""
    vars(block)["_inputs"] = tuple(names)
    return block


def as_blocks(unc: Any, n: int, m: int, chosen: Signals | None = None) -> tuple[Block, ...]:
    """Check `unc` against a plant with n states and m controls (0: no loop is closed).

    `chosen` holds the plant's names if the user has picked the controls.
    """
    if unc is None:
        return ()
    several = isinstance(unc, Sequence)
    blocks = []
    for index, item in enumerate(unc if several else [unc]):
        name = f"unc[{index}]" if several else "unc"
        if not isinstance(item, Uncertainty):
            raise TypeError(
                f"{name} is a {type(item).__name__}; pass Uncertainty(D, EA, EB, rho), "
                "a list of them, or None"
            )
        if m == 0 and item.EB is not None:
            raise ValueError(
                f"{name}.EB is set, but no loop is closed here; "
                "use certify, or close the loop and add EB's effect to EA"
            )
        rows = item.shape[1]
        D = as_matrix(item.D, f"{name}.D")
        EA = np.zeros((rows, n)) if item.EA is None else as_matrix(item.EA, f"{name}.EA")
        EB = np.zeros((rows, m)) if item.EB is None else as_matrix(item.EB, f"{name}.EB")
        if chosen and item.EB is not None and item._inputs:
            EB = _by_control(EB, item._inputs, chosen, name)
        for matrix, size, wanted, per in (
            ("D", len(D), n, "row per state"),
            ("EA", EA.shape[1], n, "column per state"),
            ("EB", EB.shape[1], m, "column per control"),
        ):
            if size != wanted:
                shape = getattr(item, matrix).shape
                raise ValueError(f"{name}.{matrix} has shape {shape}; give it one {per} ({wanted})")
        blocks.append(Block(D, EA, EB, item.rho, item.repeated, item.constant, item.name or name))
    return tuple(blocks)


def _by_control(EB: Array, inputs: tuple[str, ...], chosen: Signals, name: str) -> Array:
    """EB, whose columns stand for `inputs`, with one column for each chosen control."""
    if not set(inputs) <= {*chosen.d, *chosen.u}:
        return EB  # derived from a system with other names
    columns = dict(zip(inputs, EB.T, strict=True))
    for signal, column in columns.items():
        if signal not in chosen.u and column.any():
            raise ValueError(
                f"{name} changes how input {signal!r} enters, but only the controls' columns of B "
                "may be uncertain; pass the same controls to uncertain_parameters"
            )
    return np.column_stack([columns.get(signal, np.zeros(len(EB))) for signal in chosen.u])
