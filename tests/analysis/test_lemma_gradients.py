"""The gradients that tune the lemmas' multipliers, against central differences."""

import numpy as np
import pytest
from helpers import stable_matrix

from robsparse._analysis.lemmas.bounds import Stability
from robsparse._analysis.lemmas.multipliers import H2Cost
from robsparse._analysis.lemmas.popov import PopovCost
from robsparse._analysis.norms.lemma_gains import Gains, LoopGains
from robsparse._analysis.norms.nominal import h2_gradient, h2_square
from robsparse._models.scaled.channels import Channels, whole_block
from robsparse._models.scaled.scaled_system import System
from robsparse._models.uncertain.uncertainty import Block
from robsparse._numerics.matrices.balls import exact
from robsparse._numerics.matrices.state_space import Matrices

SHAPES = [(2, 1), (1, 2), (1, 1)]  # each block's numbers of w and of v
each_seed = pytest.mark.parametrize("seed", range(3))
each_step = pytest.mark.parametrize("step", [0.0, 0.1])


def assert_gradient(function, x, gradient):
    moves = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
    differences = np.array([(function(x + h) - function(x - h)) / 2e-5 for h in moves])
    assert abs(differences).max() > 0
    assert gradient.ravel() == pytest.approx(differences, abs=1e-5 * abs(differences).max())


def channels_of(shapes, real=0):
    """Norm-bounded blocks, of which the last `real` are constant."""
    count = len(shapes)
    first = count - real
    blocks = tuple(
        Block(np.zeros((0, w)), np.zeros((v, 0)), np.zeros((v, 0)), 1.0, False, k >= first)
        for k, (w, v) in enumerate(shapes)
    )
    of_column, of_row = (np.repeat(range(count), sizes) for sizes in np.transpose(shapes))
    return Channels(of_column, of_row, np.arange(count), np.ones(count), blocks)


def random_system(rng, channels, step):
    """Four states, two d and two z. If it is sampled, d feeds through to z and v."""
    w, v = len(channels.of_column), len(channels.of_row)
    B = rng.standard_normal((4, 2 + w)) * np.r_[1, 1, np.full(w, 0.2)]
    C = rng.standard_normal((2 + v, 4)) * np.r_[1, 1, np.full(v, 0.2)][:, None]
    D = np.zeros((2 + v, 2 + w))
    D[:, :2] = step * rng.standard_normal((2 + v, 2))
    return System.of(Matrices(stable_matrix(rng, 4, 1.5), B, C, D).map(exact), channels, step)


def random_responses(rng, rows, columns):
    return 0.1 * rng.standard_normal((5, rows, columns, 2)) @ [1, 1j]


@each_seed
@each_step
def test_lemma_2_in_the_multipliers(seed, step):
    rng = np.random.default_rng(seed)
    system = random_system(rng, channels_of(SHAPES), step)
    theta = Stability(system).multipliers + rng.uniform(0, 0.2, 3)
    cost = H2Cost(system)
    assert_gradient(lambda x: cost(x).f, theta, cost(theta).gradient())


@each_seed
def test_popovs_bound_in_its_multipliers(seed):
    rng = np.random.default_rng(seed)
    system = random_system(rng, channels_of([*SHAPES, (1, 1)], real=2), 0.0)
    x = np.append(Stability(system).multipliers + rng.uniform(0, 0.2, 4), [0.05, -0.08])
    cost = PopovCost(system)
    assert_gradient(lambda x: cost(x).f, x, cost(x).gradient())


@each_seed
@pytest.mark.parametrize("sharpness", [4, 100])
@pytest.mark.parametrize(("kind", "z", "d"), [(Gains, 2, 1), (Gains, 7, 2), (LoopGains, 0, 0)])
def test_lemma_3_in_the_multipliers_and_in_the_response(seed, sharpness, kind, z, d):
    rng, channels = np.random.default_rng(seed), channels_of(SHAPES)
    N, move = (random_responses(rng, z + 4, d + 4) for _ in range(2))
    theta = rng.uniform(-0.3, 0.3, 3)
    gains = kind(N, channels, theta)
    assert gains.feasible.all()
    kept, (left, right), in_theta = gains.slopes(sharpness)
    assert_gradient(lambda x: kind(N, channels, x).peak(sharpness), theta, in_theta)
    along = np.vdot(left @ right.conj().swapaxes(1, 2), move[kept]).real
    assert_gradient(
        lambda t: kind(N + t * move, channels, theta).peak(sharpness), np.zeros(1), along
    )


@each_seed
@each_step
def test_the_h2_norm_in_a_further_gain(seed, step):
    rng, channels = np.random.default_rng(seed), whole_block(2, 3)
    A, B, C, D = random_system(rng, channels, step).matrices
    D = D + np.pad(rng.standard_normal((2, 2)), [(0, 3), (2, 0)])  # from w to z

    def closed(K):
        Bw, Dzw, Cv, Dvd = B[:, 2:], D[:, 2:], C[2:], D[2:] * [1, 1, 0, 0]
        loop = Matrices(A + Bw @ K @ Cv, B + Bw @ K @ Dvd, C + Dzw @ K @ Cv, D + Dzw @ K @ Dvd)
        return System.of(loop.map(exact), channels, step)

    zero = np.zeros((2, 3))
    gradient = h2_gradient(closed(zero), h2_square(closed(zero))[1])
    assert_gradient(lambda K: h2_square(closed(K))[0], zero, gradient)
