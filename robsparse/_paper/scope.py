"""What the paper's functions can take, and an uncertain system as the blocks of its lemmas."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._models.plants.plant import Plant
from .._models.uncertain.uncertainty import Block
from .._models.words import counted
from .._numerics.forms.fractional import Form, Parameter
from .._numerics.support.tables import some


def require_affine(form: Form, n: int, m: int, fix: str) -> None:
    """Refuse ``[[A, B], [C, D]]`` unless only A and B's last m columns vary, and affinely."""
    if not form.owners:
        return
    if form.remainders:
        raise ValueError(
            f"a sampled uss is not affine in its parameters, as the lemmas need; {fix}"
        )
    names = np.array([owner.name for owner in form.owners])
    first = form.shape[1] - m
    for guilty, fault in (
        (form.F.any(axis=0) | form.F.any(axis=1), "is not affine in"),
        (form.L[n:].any(axis=0), "has outputs that depend on"),
        (form.R[:, n:first].any(axis=1), "has disturbances whose input matrix depends on"),
    ):
        if guilty.any():
            raise ValueError(
                f"sys {fault} {some([repr(str(name)) for name in dict.fromkeys(names[guilty])])}, "
                f"and the paper's lemmas cover only affine changes in A and the controls' B; {fix}"
            )


def _as_blocks(form: Form | None, n: int, m: int) -> tuple[Block, ...]:
    """A block for each parameter. They leave out the form's round-off, so they serve no proof."""
    if form is None:
        return ()
    require_affine(form, n, m, "use sparsify")
    names = np.array([owner.name for owner in form.owners])
    first = form.shape[1] - m

    def block(parameter: Parameter) -> Block:
        own = names == parameter.name
        rho = float(parameter.low < parameter.high)
        return Block(
            form.L[:n, own], form.R[own, :n], form.R[own, first:], rho, True, name=parameter.name
        )

    return tuple(map(block, form.parameters))


def for_algorithm(plant: Plant) -> Plant:
    """The plant as Algorithm 1 sees it."""
    for refused, what in (
        (plant.sampled, f"sys is discrete-time (dt={plant.dt})"),
        (plant.order, f"K_ref has {counted(plant.order, 'states')}"),
        (plant.direct is not None, "sys.D has feedthrough other than Dzu"),
    ):
        if refused:
            raise ValueError(
                f"{what}, but the paper's algorithm is for static gains in continuous time, with "
                "no feedthrough but Dzu; use sparsify"
            )
    if plant.hidden_modes:
        raise ValueError(
            "K_ref leaves a marginal mode, which z cannot see but the paper's algorithm cannot "
            'bear; use sparsify, or take the mode out of sys, as angles="relative" does'
        )
    blocks = _as_blocks(plant.uncertain, len(plant.A), len(plant.K_ref))
    return replace(plant, blocks=plant.blocks + blocks, uncertain=None)
