"""Closed loops by python-control and plain NumPy, which share no code with robsparse."""

import control as ct
import numpy as np


def random_plant(rng, n=3, d=2, m=2, z=2, q=2, dt=0, direct=0.0):
    """Stable, from [d; u] to [z; y]."""
    A = rng.standard_normal((n, n))
    poles = np.linalg.eigvals(A)
    A = 0.7 * A / abs(poles).max() if dt else A - (poles.real.max() + 0.8) * np.eye(n)
    B, C = rng.standard_normal((n, d + m)), rng.standard_normal((z + q, n))
    names = {"inputs": [f"w[{i}]" for i in range(d)] + [f"force{i}" for i in range(m)]}
    names["outputs"] = [f"e[{i}]" for i in range(z)] + [f"sensor{i}" for i in range(q)]
    return ct.ss(A, B, C, direct * rng.standard_normal((z + q, d + m)), dt, **names)


def response(sys, points):
    """Shaped (points, outputs, inputs), for a system or a matrix."""
    if not isinstance(sys, ct.LTI):
        return np.array([np.atleast_2d(sys)] * len(points), complex)
    return np.moveaxis(sys(points, squeeze=False), -1, 0)


def on_edge(omega, dt):
    return np.exp(1j * omega * dt) if dt else 1j * omega


def loops(P, K, sign):
    """Each response of a goal by name, from those of the plant and of the controller."""
    m, q = K.shape[1:]
    Pzd, Pzu, Pyd, Pyu = P[:, :-q, :-m], P[:, :-q, -m:], P[:, -q:, :-m], P[:, -q:, -m:]
    S = np.linalg.inv(np.eye(q) - sign * Pyu @ K)
    Si = np.linalg.inv(np.eye(m) - sign * K @ Pyu)
    named = {"S": S, "T": np.eye(q) - S, "KS": K @ S, "PS": Pyu @ Si, "Si": Si}
    return named | {"Ti": np.eye(m) - Si, None: Pzd + sign * Pzu @ K @ S @ Pyd}


def peak(responses):
    return np.linalg.norm(responses, 2, axis=(1, 2)).max()
