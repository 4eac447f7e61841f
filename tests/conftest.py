import matplotlib

matplotlib.use("Agg")

import matplotlib.pyplot as plt
import pytest
from helpers import grid

import robsparse as rs


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def three():
    """The first three generators of IEEE 39: network, plant, LQR gain and an uncertain link."""
    net, sys, K = grid(3)
    return net, sys, K, rs.link_uncertainty(net, 31, 32, 0.3)


@pytest.fixture(scope="session")
def design(three):
    return rs.sparsify(*three[1:], nnz=5, effort=0.2)
