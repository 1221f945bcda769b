"""The three solvers of absorbed effects, against dense dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.benchmarks.data import careers
from weakiv._arrays import intersection
from weakiv._designs.effects import absorber as absorb
from weakiv._designs.effects import rank as absorbed_rank
from weakiv._designs.effects import solvers as schur
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.effects.crossing import cross_products
from weakiv._designs.effects.levels import find_singletons, level_basis

NOBS = 300
SOLVERS = {
    "sparse": lambda s: schur.SparseFactor(s.matrix()),
    "iterative": schur.ConjugateGradients,
}


def after_trial(system, constants):
    solver = schur.ConjugateGradients(system)
    assert solver.passes_trial(1000, constants)
    return solver


@pytest.fixture(params=["dense", "after a trial", *SOLVERS])
def solver(request, monkeypatch):
    if request.param != "dense":
        monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)
        monkeypatch.setattr(absorb, "large_solver", after_trial)
    if request.param in SOLVERS:
        monkeypatch.setattr(absorb, "large_solver", lambda s, _: SOLVERS[request.param](s))
    return request.param


def layouts():
    rng = np.random.default_rng(0)
    worker, period = np.arange(NOBS) // 6, np.arange(NOBS) % 6
    firm, age = rng.integers(12, size=NOBS), rng.integers(5, size=NOBS)
    islands = 3 * (worker // 10) + rng.integers(3, size=NOBS)
    year, other = 2000.0 + period[None], rng.standard_normal((1, NOBS))
    stuck = np.where(firm < 4, 2000.1, year)
    return {
        "one": ([firm], [None]),
        "two": ([firm, worker], [None, None]),
        "nested": ([worker, worker // 5], [None, None]),
        "islands": ([period, worker, islands], [None] * 3),
        "cohorts": ([age, period, period - age + 4], [None] * 3),
        "trends": ([firm], [year]),
        "constant slope": ([worker, firm], [None, stuck]),
        "trends and years": ([worker, period], [year, None]),
        "overlapping slopes": ([islands, worker, period], [year, year, None]),
        "repeated slope": ([firm, age], [np.vstack([year, other, 3 * year - other]), other]),
    }


def hat_matrix(effects, roots, slopes):
    columns = []
    for codes, variables in zip(effects, slopes, strict=True):
        centred = [] if variables is None else variables - variables.mean(axis=1, keepdims=True)
        columns += [np.eye(codes.max() + 1)[codes].T * v * roots for v in [1, *centred]]
    basis, sizes, _ = np.linalg.svd(np.vstack(columns).T, full_matrices=False)
    basis = basis[:, sizes > 1e-9]
    return basis @ basis.T


@pytest.mark.parametrize("weights", ["none", "positive", "resampled"])
@pytest.mark.parametrize("name", layouts())
def test_every_solver_equals_dummies(solver, name, weights):
    rng = np.random.default_rng(1)
    effects, slopes = layouts()[name]
    roots = {
        "none": np.ones(NOBS),
        "positive": rng.lognormal(size=NOBS),
        "resampled": np.sqrt(rng.poisson(size=NOBS) * (effects[0] != 1)),
    }[weights]
    absorber, hat = Absorber(effects, roots, slopes), hat_matrix(effects, roots, slopes)
    assert (absorber.rank, absorber.exact_rank) == (round(hat.trace()), True)

    variables = roots * (rng.standard_normal((3, NOBS)) + 100)
    variables[1], variables[2] = 0, roots * np.sin(effects[-1])
    assert_allclose(absorber.remove(variables), variables - variables @ hat, atol=1e-8)

    fitted = 0
    for codes, raw, values in zip(
        effects, slopes, absorber.coefficients(variables[0]), strict=True
    ):
        design = 1 if raw is None else np.vstack([np.ones(NOBS), raw])
        fitted += np.atleast_2d(values[..., codes] * design).sum(axis=0)
    assert_allclose(fitted * roots, hat @ variables[0], atol=1e-7)

    codes, values = absorber.largest
    a, b = absorber.probe(np.eye(absorber.n_others))
    assert_allclose(values.T @ values * (codes == codes[:, None]) + a.T @ b, hat, atol=1e-8)
    if solver == "dense":
        assert_allclose(absorber.hat().leverage, hat.diagonal(), atol=1e-10)


@pytest.mark.parametrize("name", layouts())
def test_probes_do_not_depend_on_the_order_of_rows(solver, name):
    rng = np.random.default_rng(2)
    (effects, slopes), order = layouts()[name], rng.permutation(NOBS)
    absorber = Absorber(effects, np.ones(NOBS), slopes)
    moved = [None if s is None else s[:, order] for s in slopes]
    shuffled = Absorber([codes[order] for codes in effects], np.ones(NOBS), moved)
    signs = rng.choice([-1, 1], (4, absorber.n_others))
    assert_allclose(shuffled.probe(signs), np.array(absorber.probe(signs))[..., order], atol=1e-8)


def test_a_distant_origin_of_the_slope_costs_no_accuracy():
    rng = np.random.default_rng(3)
    effects, slopes = layouts()["overlapping slopes"]
    roots, variable = rng.lognormal(size=NOBS), rng.standard_normal(NOBS)
    near, far = (
        Absorber(effects, roots, [None if s is None else s + shift for s in slopes])
        for shift in (-2000, 1.7e9)
    )
    assert near.rank == far.rank
    assert_allclose(far.remove(variable), near.remove(variable), atol=1e-11)


def test_singletons_are_found_in_turn_and_a_repeated_row_is_not_one():
    effects = [np.array([0, 1, 1, 2, 2, 2]), np.array([0, 0, 1, 1, 2, 2])]
    assert_array_equal(find_singletons(effects), [1, 1, 1, 1, 0, 0])
    assert_array_equal(find_singletons(effects, np.array([1, 1, 2, 1, 1, 1])), [1, 1, 0, 0, 0, 0])
    assert not find_singletons(effects, np.array([2.0, 1, 2, 1, 1, 1])).any()


@pytest.mark.parametrize("name", layouts())
def test_the_rank_is_exact_with_too_many_redundant_columns_to_search_for(monkeypatch, name):
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)
    monkeypatch.setattr(absorbed_rank, "MAX_REDUNDANT", 0)
    (effects, slopes), roots = layouts()[name], np.sqrt(np.arange(NOBS) % 7)
    absorber, hat = Absorber(effects, roots, slopes), hat_matrix(effects, roots, slopes)
    assert (absorber.rank, absorber.exact_rank) == (round(hat.trace()), True)


@pytest.mark.parametrize(
    ("mixed", "kind"), [(False, schur.SparseFactor), (True, schur.ConjugateGradients)]
)
def test_the_solver_suits_the_links_and_equals_the_dense_one(monkeypatch, mixed, kind):
    frame = careers(mixed, workers=20_000)
    effects = [
        np.unique(frame[name], return_inverse=True)[1] for name in ("worker", "firm", "year")
    ]
    roots, variables = np.ones(len(frame)), frame[["y", "x", "year"]].to_numpy().T
    dense = Absorber(effects, roots)
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)
    chosen = Absorber(effects, roots)
    assert isinstance(chosen._solver, kind)
    assert (chosen.rank, chosen.exact_rank) == (dense.rank, True)
    assert_allclose(chosen.remove(variables), dense.remove(variables), atol=1e-9)


@pytest.mark.parametrize(("name", "only_constants"), [("two", True), ("islands", False)])
def test_a_trial_that_finds_the_rank_changes_no_probe(monkeypatch, name, only_constants):
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)
    effects, roots = layouts()[name][0], np.sqrt(1 + np.arange(NOBS) % 7)
    monkeypatch.setattr(absorb, "large_solver", after_trial)
    tried = Absorber(effects, roots)
    monkeypatch.setattr(absorb, "large_solver", lambda s, _: schur.ConjugateGradients(s))
    plain = Absorber(effects, roots)
    assert (tried._solver.rank is not None) == only_constants
    signs = np.random.default_rng(0).choice([-1, 1], (3, plain.n_others))
    assert_allclose(tried.probe(signs), plain.probe(signs), atol=1e-9)


@pytest.mark.parametrize("kind", SOLVERS)
def test_rounding_error_that_no_solution_removes_is_accepted(kind):
    effects, _ = layouts()["two"]
    system = Absorber(effects, np.ones(NOBS))._schur
    solver, null = SOLVERS[kind](system), np.sqrt(np.bincount(effects[0]) / NOBS)[:, None]
    rhs = system.times(np.sin(np.arange(12))[:, None])
    solution = solver.solve(rhs + 1e-11 * null, np.ones(1), 1e-13)
    assert_allclose(system.times(solution), rhs, atol=1e-10)


def test_iterations_that_do_not_converge_are_refused():
    system = Absorber(layouts()["two"][0], np.ones(NOBS))._schur
    rhs = system.times(np.sin(np.arange(12))[:, None])
    with pytest.raises(ValueError, match="did not converge"):
        schur.ConjugateGradients(system).solve(rhs, np.ones(1), 1e-13, iterations=3)


@pytest.mark.parametrize("sloped", [False, True])
def test_the_schur_complement_by_pairs_equals_the_sparse_product(sloped):
    rng, n = np.random.default_rng(0), 60_000
    effects = [rng.integers(levels, size=n) for levels in (15_000, 200, 40)]
    slopes = [None, rng.normal(size=(1, n)) if sloped else None, None]
    system = Absorber(effects, rng.uniform(0.5, 2, n), slopes)._schur
    assert system.cross.nnz > schur.FEWEST_ENTRIES
    assert_allclose(system.dense(), system.matrix().toarray(), atol=1e-14)


@pytest.mark.parametrize("levels", [3, 1000, 2**29])
def test_combinations_of_levels_are_numbered_in_their_order(levels):
    first, second = np.random.default_rng(0).integers(levels, size=(2, 50)).repeat(2, axis=1)
    expected = np.unique(np.array([first, second]), axis=1, return_inverse=True)[1]
    assert_array_equal(intersection(first, second), expected.ravel())


@pytest.mark.parametrize("repeats", [0, 10, 500])
def test_combinations_in_any_order_group_the_same_rows(repeats):
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.append(np.arange(100), rng.integers(4, size=repeats)))
    first, second = rng.integers(1000, size=(2, 100))[:, rows]
    codes, expected = intersection(first, second, ordered=False), intersection(first, second)
    assert_array_equal(codes == codes[:, None], expected == expected[:, None])
    assert_array_equal(np.unique(codes), np.unique(expected))


@pytest.mark.parametrize("levels", [(7, 16), (127, 256), (128, 257), (40_000, 70_000)])
def test_unweighted_products_of_effects_equal_the_product_of_their_matrices(levels):
    rng = np.random.default_rng(0)
    left, right = (
        level_basis(np.append(rng.integers(size, size=10), size - 1).repeat(2), np.ones(22), None)
        for size in levels
    )
    assert abs(cross_products(left, right) - left.matrix @ right.matrix.T).max() < 1e-15
