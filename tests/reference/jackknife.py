"""The jackknife estimators and test with n x n matrices, and LIML's many-instrument error."""

import numpy as np
from scipy import linalg


def projection(columns):
    basis = linalg.orth(columns, rcond=1e-10) if columns.size else columns
    return basis @ basis.T


def power(matrix, exponent):
    """The power of a symmetric matrix on its range."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-8
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T


class Jackknife:
    """W holds the controls with any dummies. Rows of leverage one are dropped first."""

    def __init__(self, y, x, W, Z, groups=None, weights=None):
        root = np.ones(len(y)) if weights is None else np.sqrt(weights)
        y, x, W, Z = y * root, x * root, W * root[:, None], Z * root[:, None]
        self.kept = kept = np.diag(projection(np.hstack([W, Z]))) < 1 - 1e-8
        self.y, self.x, self.W, self.Z = y[kept], x[kept], W[kept], Z[kept]
        groups = np.arange(kept.sum()) if groups is None else groups[kept]
        self.members = (groups == np.unique(groups)[:, None]).astype(float)
        self.same = self.members.T @ self.members
        identity, HW = np.eye(kept.sum()), projection(self.W)
        HQ = projection(np.hstack([self.W, self.Z]))
        self.MW, self.M, P = identity - HW, identity - HQ, HQ - HW
        inverse = self.by_block(self.M, -1)
        self.G = {
            "ujive": P - (P * self.same) @ inverse @ self.M,
            "ijive": self.MW @ (identity - self.by_block(identity - P, -1) @ self.M) @ self.MW,
            "jive1": self.MW @ (identity - inverse @ self.M),
        }

    def by_block(self, matrix, exponent):
        out = np.zeros_like(matrix)
        for member in self.members:
            block = np.ix_(member > 0, member > 0)
            out[block] = power(matrix[block], exponent)
        return out

    def estimate(self, method):
        """The coefficients of [W, x], and their covariance with no small-sample factor."""
        G = self.G[method]
        a = G @ self.x
        beta = a @ self.y / (a @ self.x)
        e = self.y - beta * self.x
        of_beta = (a * (self.MW @ e) + (G.T @ e) * (self.M @ self.x)) / (a @ self.x)
        on_controls = np.linalg.pinv(self.W, 1e-10)
        of_controls = on_controls * (self.MW @ e) - np.outer(on_controls @ self.x, of_beta)
        influence = np.vstack([of_controls, of_beta]) @ self.members.T
        return np.append(on_controls @ e, beta), influence @ influence.T

    def pairs(self, r, v):
        B = (self.members * r) @ self.G["ujive"] @ (self.members * v).T
        return np.sum(B * B), np.sum(B * B.T)

    def variances(self, beta0):
        G, inflate = self.G["ujive"], self.by_block(self.MW, -0.5)
        a, e = G @ self.x, self.MW @ (self.y - beta0 * self.x)
        r, v = inflate @ e, inflate @ self.MW @ self.x
        c1, c2 = self.pairs(r, v)
        constant = np.sum((self.members @ (a * r)) ** 2) + c2
        differing = np.sum((self.members @ (a * r + (G.T @ e) * v)) ** 2) - c1 - c2
        return a @ e, constant, differing

    def statistic(self, beta0):
        score, *variances = self.variances(beta0)
        return score**2 / max(variances)

    def strength(self):
        v = self.by_block(self.MW, -0.5) @ self.MW @ self.x
        return (self.G["ujive"] @ self.x) @ self.MW @ self.x / np.sqrt(sum(self.pairs(v, v)))


def many_instrument_error(y, x, W, Z):
    """LIML and its error from the Hessian of the random-effects likelihood (Kolesar 2018)."""
    n, p, k = len(y), W.shape[1], Z.shape[1]
    Y = np.column_stack([y, x])
    after_controls, after_all = (
        Y - Q @ np.linalg.lstsq(Q, Y, rcond=None)[0] for Q in (W, np.hstack([W, Z]))
    )
    total, residual = after_controls.T @ after_controls, after_all.T @ after_all
    R, S = (total - residual) / n, residual / (n - k - p)
    low, top = linalg.eigvalsh(R, S)
    beta = (R[0, 1] - low * S[0, 1]) / (R[1, 1] - low * S[1, 1])
    f, g, signal = np.array([beta, 1]), np.array([1, -beta]), top - k / n
    omega = (total - n * signal * np.outer(f, f) / (f @ np.linalg.solve(S, f))) / (n - p)
    s = g @ R @ g / (g @ omega @ g)
    c = signal * s / (top * (1 - p / n))
    curvature = R[1, 1] - s * omega[1, 1] - c * s / ((1 - c) * (f @ np.linalg.solve(omega, f)))
    if signal <= 0 or curvature <= 0:
        return beta, np.inf
    return beta, np.sqrt(top * (g @ omega @ g) / (n * signal * curvature))
