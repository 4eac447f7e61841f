"""Norms in high-precision arithmetic, for systems that defeat double precision."""

import mpmath as mp
import numpy as np

DIGITS = 60


def _modes(sys):
    """Poles, and C and B in the eigenvectors. A tiny ramp on the diagonal splits Jordan blocks."""
    A, B, C = (mp.matrix(np.asarray(M).tolist()) for M in (sys.A, sys.B, sys.C))
    poles, V = mp.eig(A + mp.diag([mp.mpf(10) ** -25 * (i + 1) for i in range(A.rows)]))
    return poles, C * V, mp.inverse(V) * B


def exact_h2(sys):
    with mp.workdps(3 * DIGITS):
        poles, C, B = _modes(sys)
        CC, BB, n = C.H * C, B * B.H, len(poles)
        terms = (
            -CC[j, i] * BB[i, j] / (poles[i] + mp.conj(poles[j]))
            for i in range(n)
            for j in range(n)
        )
        return float(mp.sqrt(mp.re(mp.fsum(terms))))


def exact_peak(sys):
    """The largest gain of a single-input, single-output system on a grid that zooms in."""
    with mp.workdps(3 * DIGITS):
        poles, C, B = _modes(sys)
        residues = [C[0, i] * B[i, 0] for i in range(len(poles))]

        def gain(w):
            terms = (r / (1j * mp.mpf(w) - p) for r, p in zip(residues, poles, strict=True))
            return float(abs(mp.fsum(terms) + sys.D.item()))

        sizes = [float(abs(p)) for p in poles]
        omega = np.geomspace(min(sizes) / 1e4, max(sizes) * 1e4, 300)
        omega = np.union1d(omega, [0, *(float(abs(p.imag)) for p in poles)])
        for _ in range(8):
            values = [gain(w) for w in omega]
            top = int(np.argmax(values))
            omega = np.linspace(omega[max(top - 1, 0)], omega[min(top + 1, len(omega) - 1)], 13)
        return max(values)
