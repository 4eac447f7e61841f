"""The partition and sign rules, data as it arrives, and the errors for bad input."""

import copy

import control as ct
import numpy as np
import pytest
import scipy.io
from helpers import norms, random_problem
from scipy import sparse

import robsparse as rs

A, B = np.array([[0.0, 1], [-2, -1]]), np.array([[0.0], [1]])
SYS, K0, K1 = ct.ss(A, B, np.eye(2), 0), np.array([[1.0, 2]]), np.array([[0.0, 2]])


def expected_h2(Bd, Cz, Dzu, Cy, K=K1, K_ref=K0):
    loops = [ct.ss(A - B @ gain @ Cy, Bd, Cz - Dzu @ gain @ Cy, 0) for gain in (K, K_ref)]
    return pytest.approx(norms(loops[0] - loops[1])[0])


def test_partitions():
    one, zero, mixed = np.eye(2), np.zeros((2, 1)), np.array([[1.0, 1], [0, 3]])

    def h2(sys, **options):
        return rs.certify(sys, K1, K0, **options).h2_bound

    assert h2(SYS) == expected_h2(B, one, zero, one)
    assert h2(ct.ss(A, np.hstack([mixed, B]), one, 0)) == expected_h2(mixed, one, zero, one)
    assert h2(ct.ss(A, B, [[1, 1]], 0.5)) == expected_h2(B, mixed[:1], np.array([[0.5]]), one)
    separate = ct.ss(A, B, np.vstack([mixed, one]), [[0], [2], [0], [0]])
    assert h2(separate) == h2(separate, feedback="state") == expected_h2(B, mixed, 2 * B, one)
    ambiguous = ct.ss(A, B, mixed, 0)
    assert h2(ambiguous, feedback="state") == expected_h2(B, mixed, zero, one)
    assert h2(ambiguous, feedback="output") == expected_h2(B, mixed, zero, mixed)
    with pytest.raises(ValueError, match=r'feedback="state" or feedback="output"'):
        h2(ambiguous)


def test_gains_come_back_in_their_own_sign():
    p = random_problem(1)
    options = {"nnz": 3, "effort": 0}
    minus = rs.sparsify(p.sys, p.K_ref, p.unc, bounds=(-0.1, 1), **options)
    plus = rs.sparsify(p.sys, -p.K_ref, p.unc, bounds=(-1, 0.1), sign=+1, **options)
    np.testing.assert_allclose(plus.K, -minus.K)
    np.testing.assert_allclose(plus.closed_loop.A, minus.closed_loop.A)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [
        lambda M: M.tolist(),
        np.matrix,
        np.ravel,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda M: M.astype(np.uint8),
        lambda M: M.astype(np.float32),
        lambda M: M.astype(complex),
    ],
)
def test_every_form_of_matrix_gives_the_same_design(form):
    def run(form):
        unc = rs.Uncertainty(form(B), form(np.array([[1.0, 0]])), form(np.ones((1, 1))), 0.2)
        mask, high = form(np.ones((1, 2))), form(np.array([[3.0, 3]]))
        plant = rs.lqr_plant(SYS, form(np.ones((1, 2))), form(np.ones((1, 1))), Bd=form(B))
        return rs.sparsify(plant, form(K0), unc, nnz=1, mask=mask, bounds=(0, high), effort=0)

    assert np.array_equal(run(form).K, run(np.array).K)


def test_what_loadmat_returns(tmp_path):
    stored = {"K": K0.astype(np.uint8), "D": B.astype(np.uint8), "E": np.uint8([[1, 0]])}
    stored |= {"rho": 0.2, "nnz": np.uint8(1), "mask": np.array([[True, True]]), "sign": -1}
    scipy.io.savemat(tmp_path / "data.mat", stored | {"bounds": [-5, 5], "lambda1": 0.5})
    data = scipy.io.loadmat(tmp_path / "data.mat")
    options = {name: data[name] for name in ("nnz", "mask", "sign", "bounds", "lambda1")}
    loaded = rs.sparsify(
        SYS, data["K"], rs.Uncertainty(data["D"], data["E"], rho=data["rho"]), **options
    )
    clean = rs.sparsify(
        SYS, K0, rs.Uncertainty(B, [1, 0], rho=0.2), nnz=1, bounds=(-5, 5), lambda1=0.5
    )
    assert np.array_equal(loaded.K, clean.K)


def test_static_systems_columns_and_unspecified_time():
    static = ct.ss([], [], [], K0)
    assert rs.certify(ct.ss(SYS, dt=None), K1, static).r2 == rs.certify(SYS, K1, K0).r2
    one_output = ct.ss(-np.eye(3), np.eye(3, 2), [[1, 1, 1]], 0)
    assert rs.sparsify(one_output, [1, 2], nnz=1, effort=0).K.shape == (2, 1)


@pytest.mark.parametrize("solve", [rs.sparsify, rs.bilinear_solve, rs.tradeoff])
def test_inputs_are_not_modified_and_results_repeat(solve):
    inputs = {"sys": SYS, "K_ref": K0, "unc": rs.Uncertainty(B, [1, 0], 1, 0.1), "mask": K0 > 0}
    before = copy.deepcopy(inputs)
    first, second = solve(**inputs).to_dict(), solve(**inputs).to_dict()
    np.testing.assert_equal(first, second)
    for name in ("K_ref", "mask"):
        assert np.array_equal(inputs[name], before[name])
    np.testing.assert_equal(vars(inputs["unc"]), vars(before["unc"]))
    assert np.array_equal(SYS.A, A)


UNSTABLE = ct.ss(1, 1, 1, 0)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"sys": ct.tf(1, [1, 1])}, TypeError, "sys is a transfer function.*states"),
        ({"sys": (A, B)}, TypeError, "sys.*control.ss"),
        (
            {"sys": ct.ss(SYS, dt=0.1)},
            ValueError,
            "K_ref does not stabilise.*modulus 1.73.*control.dlqr",
        ),
        ({"sys": ct.ss(A * np.nan, B, np.eye(2), 0)}, ValueError, r"sys\.A contains NaN"),
        ({"sys": ct.ss([], [], [], K0)}, ValueError, "sys lacks states"),
        ({"K_ref": K0.T}, ValueError, "K_ref has shape.*one row per control"),
        ({"K_ref": [[1, np.inf]]}, ValueError, "K_ref contains NaN or infinity"),
        ({"K_ref": K0 * 1e200}, ValueError, "K_ref.*rescale"),
        ({"K_ref": K0 * 1j}, ValueError, "K_ref is complex"),
        ({"K_ref": [[1, 2], [3]]}, TypeError, "K_ref.*rectangular"),
        ({"K_ref": None}, TypeError, "K_ref"),
        ({"K_ref": ct.lqr(SYS, np.eye(2), 1)}, TypeError, "K_ref.*lqr.*first item"),
        ({"K_ref": SYS}, ValueError, "K_ref has 1 input and 2 outputs"),
        ({"sys": UNSTABLE, "K_ref": 0.5}, ValueError, "K_ref does not stabilise.*0.5"),
        ({"sys": UNSTABLE, "K_ref": -2}, ValueError, r"negative does; pass sign=\+1"),
        ({"sign": 0}, ValueError, "sign"),
        ({"feedback": "both"}, ValueError, "feedback"),
        ({"unc": 0.3}, TypeError, "unc.*Uncertainty"),
        ({"unc": [rs.Uncertainty([1, 1, 1], [1, 1])]}, ValueError, r"unc\[0\].D.*row per state"),
        ({"unc": rs.Uncertainty(B, EB=[1, 1])}, ValueError, "unc.EB.*column per control"),
        ({"nnz": -1}, ValueError, "nnz"),
        ({"nnz": 1.5}, ValueError, "nnz.*whole"),
        ({"nnz": 1, "max_r2": 0.1}, ValueError, "nnz and max_r2 are different goals"),
        ({"max_rinf": np.nan}, ValueError, "max_rinf"),
        ({"lambda1": -1}, ValueError, "lambda1"),
        ({"mask": np.ones((2, 2))}, ValueError, "mask has shape"),
        ({"mask": [[0.5, 1]]}, ValueError, "mask.*boolean"),
        ({"bounds": 1}, ValueError, "bounds is not a pair"),
        ({"bounds": (1, -1)}, ValueError, "bounds.*low <= high"),
        ({"bounds": (1, 2), "mask": [[0, 1]]}, ValueError, "mask.*bounds"),
        ({"groups": "rows"}, ValueError, "groups.*sensors"),
        ({"groups": [[0.5, 1]]}, ValueError, "groups"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        rs.sparsify(**{"sys": SYS, "K_ref": K0} | changes)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((B,), "EA and EB"), ((B, K0, None, -1), "rho"), ((B, A, np.ones((3, 1))), "EA has 2 rows")],
)
def test_bad_uncertainty(arguments, words):
    with pytest.raises(ValueError, match=words):
        rs.Uncertainty(*arguments)


def test_other_bad_shapes_and_sizes():
    with pytest.raises(ValueError, match="K has shape"):
        rs.certify(SYS, K0.T, K0)
    with pytest.raises(ValueError, match=r"2001 states.*max_memory"):
        rs.sparsify(
            ct.ss(-np.eye(2001), np.ones((2001, 1)), np.ones((1, 2001)), 0), 1, max_memory=1
        )
