import tracemalloc

import numpy as np
import osqp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from cbate_nb import energy_distance, energy_weights
from cbate_nb.balance import solver
from cbate_nb.balance.distances import distance_product, distance_tiles

pytestmark = pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
RNG = np.random.default_rng(0)
COVARIATES = {
    "normal": RNG.normal(size=(120, 4)),
    "repeated rows": RNG.normal(size=(50, 3))[RNG.integers(50, size=120)],
    "binary": RNG.integers(2, size=(120, 6)),
    "one covariate": RNG.normal(size=(120, 1)),
    "wider than long": RNG.normal(size=(40, 90)),
    "large enough for conjugate gradients": RNG.normal(size=(460, 3)),
}


def assign(X):
    return np.random.default_rng(1).logistic(size=len(X)) < X[:, 0] - X[:, 0].mean()


def reference(X, treated, estimand, three_way, ridge):
    """The objective from its definition, as a function of the weights, and OSQP's minimum."""
    z, n = (X - X.mean(axis=0)) / X.std(axis=0), len(X)
    distances, centring = cdist(z, z), np.eye(n) - 1 / n
    kernel = -centring @ distances @ centring
    arms = [np.diag(arm / arm.sum()) for arm in (~treated, treated)]
    target = {"ate": np.ones(n), "att": treated, "atc": ~treated}[estimand]
    free = {"ate": np.ones(n), "att": ~treated, "atc": treated}[estimand].astype(bool)
    terms = [(arm, target / target.sum()) for arm in arms]
    terms += [(arms[1] - arms[0], np.zeros(n))] * (three_way and estimand == "ate")

    def objective(w):
        energies = sum(-(a @ w - b) @ distances @ (a @ w - b) for a, b in terms)
        return energies + ridge * w[free] @ w[free] / n**2

    peer = osqp.OSQP()
    peer.setup(
        P=sparse.csc_matrix(
            n * (sum(a @ kernel @ a for a, _ in terms) + np.diag(ridge * free / n**2))
        ),
        q=-n * sum(a @ kernel @ b for a, b in terms),
        A=sparse.csc_matrix(np.vstack([[arm.diagonal() for arm in arms], np.eye(n)])),
        l=np.r_[1, 1, np.where(free, 0, 1)],
        u=np.r_[1, 1, np.where(free, n, 1)],
        eps_abs=1e-8,
        eps_rel=1e-8,
        max_iter=200_000,
        verbose=False,
    )
    return objective, objective(peer.solve(raise_error=True).x)


@pytest.mark.parametrize("X", COVARIATES.values(), ids=COVARIATES)
@pytest.mark.parametrize(
    "options",
    [("ate", False, 0), ("att", False, 0), ("atc", False, 3), ("ate", True, 0), ("ate", True, 3)],
)
def test_objective_matches_osqp(X, options):
    estimand, three_way, ridge = options
    result = energy_weights(X, assign(X), estimand, three_way=three_way, ridge=ridge)
    objective, minimum = reference(X, assign(X), *options)
    assert result.converged
    assert objective(result.weights) == pytest.approx(minimum, rel=1e-4)
    assert result.objective == pytest.approx(minimum, rel=1e-4)


@given(
    seed=st.integers(0, 10_000),
    rows=st.integers(6, 500),
    columns=st.integers(1, 5),
    digits=st.integers(0, 6),
    estimand=st.sampled_from(["ate", "att", "atc"]),
    three_way=st.booleans(),
)
def test_weights_are_feasible_and_certified(seed, rows, columns, digits, estimand, three_way):
    rng = np.random.default_rng(seed)
    X = (3 * rng.standard_t(3, size=(rows, columns))).round(digits)
    treated = np.r_[True, True, False, False, rng.logistic(size=rows - 4) < X[4:, 0] / 4]
    result = energy_weights(X, treated, estimand, three_way=three_way)
    assert result.converged and result.weights.min() >= 0
    assert np.bincount(treated, result.weights) == pytest.approx(np.bincount(treated))


def test_few_binary_covariates_give_exact_stratification():
    X = np.random.default_rng(2).integers(2, size=(400, 2))
    treated, cells = assign(X), X @ [1, 2]
    expected = np.bincount(cells)[cells] / 400 * treated.sum() / np.bincount(cells[treated])[cells]
    assert energy_weights(X, treated).weights[treated] == pytest.approx(expected[treated], rel=1e-4)


def test_nearly_repeated_rows_converge_or_warn_if_memory_is_short(monkeypatch):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(400, 2)).repeat(2, axis=0) + 2e-6 * rng.normal(size=(800, 2))
    assert energy_weights(X, assign(X), three_way=True).converged
    monkeypatch.setattr(solver, "free_memory", lambda: 0)
    with pytest.warns(ConvergenceWarning):
        energy_weights(X, assign(X), three_way=True, tolerance=1e-7)


def test_running_out_of_iterations_warns_and_the_gap_still_holds():
    X = COVARIATES["large enough for conjugate gradients"]
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        early = energy_weights(X, assign(X), max_iter=3)
    assert not early.converged
    assert 0 < early.objective - energy_weights(X, assign(X)).objective <= early.gap


@pytest.mark.parametrize("others", [None, RNG.normal(size=(300, 3))], ids=["itself", "others"])
def test_tiles_and_products_match_scipy(others):
    x = np.random.default_rng(0).normal(size=(1100, 3))
    expected = cdist(x, x if others is None else others)
    masses = np.random.default_rng(1).normal(size=(expected.shape[1], 2))
    assert distance_product(x, masses, others) == pytest.approx(expected @ masses)
    covered = np.zeros_like(expected)
    for rows, columns, tile in distance_tiles(x, others):
        covered[rows, columns] = tile
    np.testing.assert_allclose(np.triu(covered), np.triu(expected), atol=1e-9)


def test_distance_uses_bounded_memory():
    x, y = np.random.default_rng(0).normal(size=(2, 4000, 3))
    tracemalloc.start()
    energy_distance(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 10


def test_distance_keeps_its_digits_far_from_the_origin():
    x, y = np.random.default_rng(0).normal(size=(2, 200, 3))
    assert energy_distance(x + 1e7, y + 1e7) == pytest.approx(energy_distance(x, y), rel=1e-6)
    assert energy_distance(x, x[::-1]) == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2]], [1, 2]), "same columns"),
        (([1, np.nan], [1]), "missing or infinite"),
        (([], [1]), "at least one"),
        ((["a"], [1]), "only numbers"),
        (([1, 2], [1], [1]), "one weight for each"),
        (([1, 2], [1], [1, -1]), "non-negative"),
    ],
)
def test_distance_refuses_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        energy_distance(*arguments)
