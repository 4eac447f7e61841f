import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import robsparse as rs
from robsparse._grids import batch

RELEASED = Path(__file__).parents[1] / "data" / "cache-options"
NET = rs.PowerNetwork([1, 2], [[0, 5], [5, 0]], [4, 3], 2)
K_REF = [[1, 0.5, 1, 0], [0.5, 1, 0, 1]]
QUICK = {"nnz": 3, "lambda1": 0, "effort": 0}
MASK = np.array([[1, 1, 1, 0], [0, 1, 1, 1]], bool)
LABELS = np.array([[0, 1, 2, 3], [1, 0, 3, 2]])
SHORT = ("display.max_columns", 2)  # hides the middle columns
WHOLE = ("display.max_columns", 20)

# Version 0.1 wrote a folder of RELEASED for each of these, and one for each of AMBIGUOUS.
FOUND = {
    "no-goal": {},
    "mask-array": QUICK | {"mask": MASK},
    "mask-list": QUICK | {"mask": MASK.astype(int).tolist()},
    "mask-sparse": QUICK | {"mask": sparse.csr_array(MASK)},
    "mask-frame": QUICK | {"mask": pd.DataFrame(MASK)},
    "bounds-numbers": QUICK | {"bounds": (None, 0.9), "mask": None},
    "bounds-arrays": QUICK | {"bounds": (-np.inf, 0.5 + LABELS / 7)},
    "groups-word": QUICK | {"groups": "sensors"},
    "groups-labels": QUICK | {"groups": 10 * LABELS - 10},
    "weights-number": {"method": "bilinear", "tol": 0.5, "weights": 2},
}
# Each has the options that were stored, and others that version 0.1 gave the same name.
AMBIGUOUS = {
    "shortened": [QUICK | {"mask": pd.DataFrame(m)} for m in (MASK & [1, 0, 0, 1], MASK * 1)],
    "rounded": [QUICK | {"bounds": (0, pd.DataFrame(x + LABELS))} for x in (0.4999999, 0.5)],
    "long-labels": [QUICK | {"groups": 10**12 + g} for g in (LABELS, LABELS[:1].repeat(2, 0))],
}


def design_for(cache, options):
    return rs.link_study(NET, K_REF, 0.3, cache=cache, **options).designs[1, 2]


@pytest.fixture
def runs(monkeypatch):
    """Has an item for each design that is computed."""
    calls, design = [], batch._design
    monkeypatch.setattr(batch, "_design", lambda *case: calls.append(1) or design(*case))
    return calls


@pytest.mark.parametrize("name", FOUND)
def test_released_files_are_found(name, tmp_path, runs):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    with pd.option_context(*WHOLE):
        design = design_for(folder, FOUND[name])
    assert not runs
    with np.load(next(folder.iterdir())) as stored:
        assert np.array_equal(design.K, stored["K"])
        assert [step.objective for step in design.history] == stored["history_objective"].tolist()
    assert design.certified


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_ambiguous_released_file_is_not_served(name, tmp_path, runs):
    folder, options = shutil.copytree(RELEASED / name, tmp_path / name), AMBIGUOUS[name][1]
    with pd.option_context(*SHORT):
        design = design_for(folder, options)
    assert len(runs) == 1
    assert np.array_equal(design.K, design_for(None, options).K)


@pytest.mark.parametrize(
    ("name", "values", "rest"),
    [
        ("mask", MASK, QUICK),
        ("groups", LABELS, QUICK),
        ("bounds", 1.0 + LABELS, QUICK),
        ("weights", 1.0 + LABELS, {"method": "bilinear", "tol": 0.5}),
    ],
)
def test_values_name_a_file_and_containers_do_not(name, values, rest, tmp_path, runs):
    def run(value):
        return design_for(tmp_path, rest | {name: (None, value) if name == "bounds" else value})

    changed = values.copy()
    changed[1, 1] = not values[1, 1]
    with pd.option_context(*SHORT):
        first = run(pd.DataFrame(values))
        run(pd.DataFrame(changed))
    assert len(runs) == 2
    rows = [pd.Series(row) for row in values]
    for same in (values, values.tolist(), sparse.csr_array(values), rows):
        assert np.array_equal(run(same).K, first.K)
    assert len(runs) == 2


@pytest.mark.parametrize("released", [False, True])
def test_no_flipped_bit_or_cut_is_served(released, tmp_path, monkeypatch):
    options, folder = FOUND["mask-array"], tmp_path / "cache"
    if released:
        shutil.copytree(RELEASED / "mask-array", folder)
    sound = design_for(folder, options)
    (path,) = folder.iterdir()
    raw, store = path.read_bytes(), batch.Cache(folder, "sparsify", options, sound._plant)
    monkeypatch.setattr("robsparse._grids.cache.certificate_of", lambda *_: sound.certificate)
    monkeypatch.setattr("robsparse._grids.cache.scaled_loop", lambda _: None)
    assert store.read(sound._plant)
    for k in range(len(raw)):
        path.write_bytes(raw[:k])
        assert store.read(sound._plant) is None
        path.write_bytes(raw[:k] + bytes([raw[k] ^ 1 << k % 8]) + raw[k + 1 :])
        if design := store.read(sound._plant):  # without a digest, a time stamp may change
            assert released
            assert (design.K == sound.K).all()
            assert repr(design.history) == repr(sound.history)


@pytest.mark.parametrize(
    "change",
    [
        None,
        {"K": np.ones((4, 2))},
        {"K": np.full((2, 4), np.nan)},
        {"K": np.eye(2, 4) * -50, "nnz": 2},
        {"K": "text"},
        {"nnz": [3, 3]},
        {"nnz": 7},
        {"format": [1, 1]},
        {"format": 2},
        {"history_K": np.ones(3)},
        {"history_step": 1},
        {"message": np.array(None)},
    ],
    ids=str,
)
def test_a_wrong_file_is_computed_again_once(change, tmp_path, runs):
    sound = design_for(tmp_path, QUICK)
    (path,) = tmp_path.iterdir()
    with np.load(path) as data:
        wrong = io.BytesIO()
        if change:
            np.savez(wrong, **dict(data) | change)
        else:
            np.save(wrong, data["K"])
    path.write_bytes(wrong.getvalue())
    for _ in range(2):
        assert np.array_equal(design_for(tmp_path, QUICK).K, sound.K)
        assert len(runs) == 2
