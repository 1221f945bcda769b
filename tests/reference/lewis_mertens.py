"""Lewis and Mertens' (2025) test, with the Kronecker products of their paper."""

import numpy as np
from scipy import linalg, optimize, stats


def _inverse_root(matrix):
    return np.linalg.inv(linalg.sqrtm(matrix).real)


def _sharp_bound(C, m, k, starts):
    """The largest norm of the bias matrix over orthonormal frames, by BFGS with no gradient."""
    swap = np.eye(m * m)[np.arange(m * m).reshape(m, m).T.ravel()]  # the commutation matrix
    R = np.kron(np.eye(m), np.eye(m).reshape(-1, 1))
    to_bias = R.T @ (np.eye(m**3) + np.kron(swap, np.eye(m)))

    def loss(entries):
        frame = np.linalg.qr(entries.reshape(k, m))[0].T
        return -np.linalg.norm(to_bias @ np.kron(np.eye(m), np.kron(frame, frame)) @ C, 2)

    trials = np.random.default_rng(1).standard_normal((20 * starts, k * m))
    best = sorted(trials, key=loss)[:starts]
    return -min(optimize.minimize(loss, start).fun for start in best) / np.sqrt(k)


def figures(y, X, W, Z, pattern, factor, tau=0.1, absolute=False, starts=0):
    """g_min and its 5% critical value. Rows carry their root weights.

    The bound is the simplified one, or the sharp one given a number of ``starts`` for its search.
    """
    (n, m), k = X.shape, Z.shape[1]
    off_controls = np.eye(n) - W @ np.linalg.pinv(W)
    Y, Q = off_controls @ np.column_stack([y, X]), linalg.orth(off_controls @ Z)
    E = Y - Q @ Q.T @ Y
    scores = np.hstack([Q * e[:, None] for e in E.T])
    V, identity = factor * scores.T @ pattern @ scores, np.eye(k)

    def traces(matrix):
        R = np.kron(np.eye(len(matrix) // k), identity.reshape(-1, 1))
        return R.T @ np.kron(matrix, identity) @ R

    T = traces(V)
    Phi, explained = T[1:, 1:], Y[:, 1:].T @ Q @ Q.T @ Y[:, 1:]
    statistic = np.linalg.eigvalsh(_inverse_root(Phi) @ explained @ _inverse_root(Phi))[0]
    L, N = np.kron(_inverse_root(Phi / k), identity), _inverse_root(T)
    if absolute:
        errors = E.T @ pattern @ E
        scale = np.linalg.norm(_inverse_root(Phi) @ linalg.sqrtm(errors[1:, 1:]).real, 2)
        N = _inverse_root(errors) * scale
    Psi = np.kron(L @ V[k:], identity) @ np.kron(np.eye(m + 1), identity.reshape(-1, 1)) @ N
    R = np.kron(np.eye(m), identity.reshape(-1, 1))
    C = (R @ R.T / (m + 1) - np.eye(m * k * k)) @ Psi
    both = np.linalg.norm(Psi, 2), np.linalg.norm(C, 2) * np.sqrt(2 * (m + 1) / k)
    bound = max(both) if k <= m + 1 else min(both)
    if starts and k > m + 1:
        bound = _sharp_bound(C, m, k, starts)
    if m == 1 and not absolute:
        bound = min(bound, 1)
    S, threshold = L @ V[k:, k:] @ L, bound / tau * (0.455 if k == 1 else 1)
    top = np.linalg.norm(S, 2)
    k1 = k * (1 + threshold)
    k2 = 2 * (np.linalg.norm(traces(S @ S), 2) + 2 * threshold * k * top)
    k3 = 8 * (np.linalg.norm(traces(S @ S @ S), 2) + 3 * threshold * k * top**2)
    df = 8 * k2**3 / k3**2
    return statistic, (k1 + (stats.chi2.ppf(0.95, df) - df) * np.sqrt(k2 / (2 * df))) / k
