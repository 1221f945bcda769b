"""The adjusted form of AR, K and CLR, from its two sums over all pairs of rows."""

import numpy as np
from scipy import linalg, stats

from tests.reference import textbook


def calibration(d):
    """The share c of the meat that the controls leave, and the effective number of clusters."""
    A, Q = textbook.kernel(d), linalg.orth(d.off_controls @ d.Z)
    P = Q @ Q.T
    squares = np.outer(np.diag(P), np.diag(P)) + P**2
    return np.sum(A * d.off_controls * P) / d.k, d.k * (d.k + 1) / np.sum(A**2 * squares)


def beta_tail(share, df, total):
    return stats.beta.sf(share, df / 2, (total - df) / 2)


def floor(d):
    return 2.0 ** -(calibration(d)[1] - d.k + 1)


def default_form(d):
    c, eta = calibration(d)
    rate = beta_tail(c / eta * stats.chi2.isf(0.05, d.k), d.k, eta)
    return "score" if 0.04 <= rate <= 0.06 else "adjusted"


def tail(d, statistic, df):
    """The adjusted p-value of a statistic in score form that is chi-square(df) in the limit."""
    c, eta = calibration(d)
    return max(beta_tail(c * statistic / eta, df, eta), floor(d))


def pvalues(d, beta0, form="adjusted"):
    """Of AR, K and CLR. With several regressors CLR has none."""
    ar, k, lr, strength = textbook.weak_iv_statistics(d, beta0)
    m = d.X.shape[1]
    if (form or default_form(d)) == "score":
        clr = textbook.clr_pvalue(lr, strength, d.k) if m == 1 else np.nan
        return stats.chi2.sf(ar, d.k), stats.chi2.sf(k, m), clr
    p_ar, p_k = tail(d, ar, d.k), tail(d, k, m)
    if m > 1 or d.k == 1:
        return p_ar, p_k, p_k if m == 1 else np.nan
    c, eta = calibration(d)
    if c * ar >= eta:
        return p_ar, p_k, floor(d)
    p_j = beta_tail(c * (ar - k) / (eta - c * k), d.k - 1, eta - 1)
    k, j = stats.chi2.isf(beta_tail(c * k / eta, 1, eta), 1), stats.chi2.isf(p_j, d.k - 1)
    lr = textbook.likelihood_ratio(k + j, k, c * strength)
    return p_ar, p_k, max(textbook.clr_pvalue(lr, c * strength, d.k), floor(d))


def crowding_factor(d):
    """The factor on statistics that count every row, once the controls are over 5% of them."""
    if d.p < 10 or d.p <= 0.05 * d.n:
        return 1
    return 1 - d.p / d.n if d.cov == "nonrobust" else calibration(d)[0]
