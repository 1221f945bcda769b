"""The least that each job needs: bare algebra on columns that are already coded, with no checks."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from tests.benchmarks import data


def liml(after_controls, after_all):
    """The estimate, from the cross-products of the residuals of [y, x]."""
    kappa = linalg.eigvalsh(after_controls, after_all)[0]
    moments = after_controls - kappa * after_all
    return moments[0, 1] / moments[1, 1]


def rows_of(codes, values=()):
    """The sparse design with dummies for each of ``codes``, and then columns of ``values``."""
    nobs, width = len(codes[0]), len(codes) + len(values)
    starts = np.cumsum([0, *(column.max() + 1 for column in codes)])
    indices, entries = np.empty((nobs, width), dtype=np.int32), np.ones((nobs, width))
    for j, column in enumerate(codes):
        indices[:, j] = column + starts[j]
    for j, column in enumerate(values):
        indices[:, len(codes) + j], entries[:, len(codes) + j] = starts[-1] + j, column
    pointers = np.arange(0, nobs * width + 1, width, dtype=np.int32)
    return sparse.csr_matrix((entries.ravel(), indices.ravel(), pointers))


def cells():
    """Factor the census' 2,040 cell means, and add the cross-products within cells."""
    frame = data.census()
    yob, sob, qob = (frame[name].to_numpy() for name in ("yob", "sob", "qob"))
    outcomes = np.array([frame.lwage, frame.educ])

    def work():
        cell = (51 * yob + sob) * 4 + qob
        counts = np.bincount(cell, minlength=2040)
        means = np.array([np.bincount(cell, v, 2040) for v in outcomes]) / np.maximum(counts, 1)
        within = outcomes - means.take(cell, axis=1)
        year, state, quarter = np.unravel_index(np.arange(2040), (10, 51, 4))
        controls = np.hstack([np.eye(10)[year], np.eye(51)[state, 1:]])
        design = np.hstack([*(controls * (quarter >= q)[:, None] for q in range(4)), means.T])
        factor = np.linalg.qr(design * np.sqrt(counts)[:, None], mode="r")[:, -2:]
        return [liml(*(factor[p:].T @ factor[p:] + within @ within.T for p in (60, 240)))]

    return work


def sparse_factor(*size):
    """Pivoted Cholesky of the Gram matrix of the courts, the judges and the control."""
    frame = data.cases(*size)
    court, judge, *values = (frame[name].to_numpy() for name in ("court", "judge", "w", "y", "x"))

    def residual_products(gram):
        factor, pivots, rank, _ = linalg.lapack.dpstrf(gram[:-2, :-2], tol=1e-6)
        products = gram[pivots[:rank] - 1, -2:]
        explained = linalg.solve_triangular(factor[:rank, :rank], products, trans="T")
        return gram[-2:, -2:] - explained.T @ explained

    def work():
        design = rows_of([court, judge], values)
        gram = (design.T @ design).toarray()
        controls = [*range(court.max() + 1), -3, -2, -1]
        return [liml(residual_products(gram[np.ix_(controls, controls)]), residual_products(gram))]

    return work


def sparse_solve():
    """TSLS after sparse LU of the Schur complement, with a ridge and one refinement."""
    frame = data.careers(mixed=False)
    worker, firm, year = (frame[name].to_numpy() for name in ("worker", "firm", "year"))
    columns = np.ascontiguousarray(frame[["z1", "z2", "w", "x", "y"]])

    def work():
        first, rest = rows_of([worker]), rows_of([firm, year - 2000])
        means = sparse.diags(1 / np.bincount(worker)) @ first.T.tocsr()
        overlap, by_level = means @ rest, rest.T.tocsr()
        schur = by_level @ rest - (by_level @ first) @ overlap
        factor = splu(
            (schur + 1e-9 * sparse.diags(schur.diagonal() + 1)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        residuals = columns - first @ (means @ columns)
        rhs = rest.T @ residuals
        effects = factor.solve(rhs)
        effects += factor.solve(rhs - schur @ effects)
        residuals -= rest @ effects - first @ (overlap @ effects)
        gram = residuals.T @ residuals
        weights = np.linalg.solve(gram[:3, :3], gram[:3, 2:4]).T
        return [np.linalg.solve(weights @ gram[:3, 2:4], weights @ gram[:3, 4])[1]]

    return work


def gathering(nobs, reps):
    """Draw the rows of each resample, and fetch their two residuals, which lie side by side."""
    rng = np.random.default_rng(0)
    residuals = rng.standard_normal(2 * nobs).view(complex)

    def work():
        for _ in range(reps):
            residuals.take(rng.integers(nobs, size=nobs))

    return work


def neighbours():
    """Find the pairs of places within 20 km."""
    lat, lon = np.radians(data.places()[["lat", "lon"]].to_numpy().T)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def work():
        KDTree(points).query_pairs(20 / 6371, output_type="ndarray")

    return work
