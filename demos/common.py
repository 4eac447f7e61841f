"""What the demos share: their options, the paper's grid, and saving figures."""

import argparse
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import robsparse as rs


def parser(description: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("figures"), help="folder for figures")
    options.add_argument("--show", action="store_true", help="also open the figures in windows")
    options.add_argument("--small", action="store_true", help="run at a size that takes seconds")
    return options


def new_england(generators: int = 10) -> tuple[rs.PowerNetwork, ct.StateSpace, np.ndarray]:
    """The first generators of IEEE 39, their swing model, and the paper's LQR gain."""
    full, kept = rs.ieee39(), slice(generators)
    net = rs.PowerNetwork(
        full.buses[kept], full.susceptance[kept, kept], full.inertia[kept], full.damping[kept]
    )
    sys = rs.swing_model(net)
    K_lqr, _, _ = ct.lqr(sys, np.eye(2 * generators), 10 * np.eye(generators))
    return net, sys, K_lqr


def save(plots: dict[str, ct.ControlPlot], args: argparse.Namespace) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    for name, plot in plots.items():
        plot.figure.savefig(path := args.out / f"{name}.png", dpi=110)
        print(f"saved {path}")
    if args.show:
        plt.show()
