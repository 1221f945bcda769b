"""The papers' designs. Each draws whole samples, or just their moments."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array, quadratic
from weakiv._bootstrap.normal import draw_normals, normal_forms
from weakiv._designs.decomposition import Layout
from weakiv._designs.moments import Moments
from weakiv._estimators.kclass import FULLER, slope
from weakiv._inference.strength import effective_f
from weakiv._parallel import make_seed
from weakiv._questions.shared.common import require_one_regressor


class AnyDesign(ABC):
    """What experiments need of a design, given its equivalent in DM08's terms."""

    @property
    @abstractmethod
    def _base(self) -> "Design": ...

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            name, value = field.name, getattr(self, field.name)
            if field.type is int:
                value = _checks.count(value, name, low=0 if name == "n_controls" else 1)
            else:
                value = _checks.number(value, name)
            object.__setattr__(self, name, value)
            if name in ("a", "concentration") and value < 0:
                raise ValueError(f"{name} must not be negative.")
            if name.startswith("sigma") and value <= 0:
                raise ValueError(f"{name} must be positive.")
            if name == "rho" and abs(value) >= 1:
                raise ValueError("rho must lie strictly between -1 and 1.")
        self._base  # noqa: B018 - building the equivalent design checks the sizes

    @property
    def _layout(self) -> Layout:
        return Layout(self._base.n_controls, self._base.n_instruments, 1)

    @property
    def _names(self) -> tuple[list[str], list[str]]:
        p, k, _ = self._layout
        return [f"w{j + 1}" for j in range(p)], [f"z{j + 1}" for j in range(k)]

    @property
    def formula(self) -> str:
        """The formula of the model that fits the data from `sample`.

        See Also
        --------
        IVModel.from_formula : Takes the formula and the data.

        Examples
        --------
        >>> from weakiv import simulate
        >>> simulate.Design(n_instruments=2, n_controls=1).formula
        'y ~ 0 + w1 + [x ~ z1 + z2]'
        """
        controls, instruments = self._names
        return f"y ~ {' + '.join(['0', *controls])} + [x ~ {' + '.join(instruments)}]"

    def sample(self, rng: Any = None) -> pd.DataFrame:
        """Draw one data set from the design.

        Parameters
        ----------
        rng : int or numpy Generator, optional
            The seed or the source of the random numbers. By default each call draws afresh.

        Returns
        -------
        DataFrame
            The outcome ``y``, the regressor ``x``, the instruments ``z1``, ``z2`` and so on, and
            any controls ``w1``, ``w2`` and so on.

        See Also
        --------
        replications : The estimates and statistics of many samples, far more quickly.

        Examples
        --------
        >>> from weakiv import IVModel, simulate
        >>> design = simulate.Design(nobs=200, n_instruments=2, a=10, beta=1)
        >>> res = IVModel.from_formula(design.formula, design.sample(rng=0)).fit()
        >>> res.nobs, design.beta in res.clr_confidence_set()
        (200, True)
        """
        controls, instruments = self._names
        columns = self._columns(np.random.default_rng(make_seed(rng)))
        frame = pd.DataFrame(columns.T, columns=[*controls, *instruments, "x", "y"])
        return frame[["y", "x", *instruments, *controls]]

    def _columns(self, rng: np.random.Generator) -> Array:
        """Draw [controls, instruments, x, y], with a variable in each row."""
        d = self._base
        _checks.design_size(d.nobs, d.n_controls + d.n_instruments + 2)
        exogenous = rng.standard_normal((d.n_controls + d.n_instruments, d.nobs))
        first_stage, direct = self._effects(exogenous)
        v1, v2 = rng.standard_normal((2, d.nobs))
        x = d.sigma_v * (first_stage + d.rho * v1 + np.sqrt(1 - d.rho**2) * v2)
        return np.vstack([exogenous, x, d.beta * x + d.sigma_u * (direct + v1)])

    def _effects(self, exogenous: Array) -> tuple[Array, Array]:
        """Return the instruments' parts in x and in the error, from orthonormal directions."""
        d = self._base
        basis, triangle = np.linalg.qr(exogenous[: d.n_controls + len(d._direct)].T)
        directions = (basis * np.sign(np.diag(triangle))).T[d.n_controls :]
        return d.a * directions[0], np.array(d._direct) @ directions

    def _strength(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array | float:
        return self._base.a

    def _moments(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Moments:
        d = self._base
        sizes = d.nobs, d.n_instruments, d.n_controls
        df_resid = d.nobs - d.n_instruments - d.n_controls
        normals = draw_normals(rng, shape, d.n_instruments, df_resid, len(d._direct))
        explained, residual = normal_forms(normals, self._strength(rng, shape), d.rho, d._direct)
        units = np.outer([d.sigma_u, d.sigma_v], [d.sigma_u, d.sigma_v])
        return Moments(explained * units, residual * units, *sizes, offset=np.array([d.beta]))


@dataclass(frozen=True)
class Design(AnyDesign):
    """A model to simulate, with a chosen strength of instruments and of endogeneity.

    This is Davidson and MacKinnon's model, which has no intercept::

        y = beta x + u
        x = a w + v

    The errors u and v are normal, with correlation rho. w is a combination of the instruments whose
    squares sum to one, so ``a**2`` is the concentration parameter, and the first-stage F is about
    ``1 + a**2 / k`` with k instruments. The defaults are a hard case, with weak instruments and
    strong endogeneity.

    Parameters
    ----------
    nobs : int, default 50
        The number of rows.
    n_instruments : int, default 7
        The number of excluded instruments.
    a : float, default 2
        The strength of the instruments: ``a**2`` is the concentration parameter.
    rho : float, default 0.9
        The correlation of u and v, which makes x endogenous.
    beta : float, default 0
        The true coefficient.
    delta : float, default 0
        The size of the instruments' direct effect on y. Any value but zero makes them invalid.
    theta : float, default 0
        The cosine of the angle between that direct effect and w. At 1 or -1 the effect looks like
        another beta, and no test of over-identification can see it.
    n_controls : int, default 0
        The number of controls, which have no effect but use up degrees of freedom.
    sigma_u : float, default 1
        The standard deviation of u, in units of which ``delta`` is given.
    sigma_v : float, default 1
        The standard deviation of v, in units of which ``a`` is given.

    Raises
    ------
    ValueError
        If a parameter is out of its range, or the rows are too few for the instruments and
        controls.

    See Also
    --------
    Design.from_results : The design that resembles a fit.
    rejection_rates : Simulates the tests on a design.

    References
    ----------
    Davidson, R. and MacKinnon, J. G. (2008). Bootstrap inference in a linear equation estimated by
    instrumental variables. *The Econometrics Journal* 11, 443-477. The model is (32) and (33) in
    Queen's Economics Department Working Paper 1024.

    Davidson, R. and MacKinnon, J. G. (2015). Bootstrap tests for overidentification in linear
    regression models. *Econometrics* 3, 825-863. The invalid instruments are their equation (43).

    Examples
    --------
    >>> from weakiv import simulate
    >>> design = simulate.Design(nobs=100, n_instruments=3, a=4, rho=0.5)
    >>> design.formula, design.sample(rng=0).shape
    ('y ~ 0 + [x ~ z1 + z2 + z3]', (100, 5))
    """

    nobs: int = 50
    n_instruments: int = 7
    a: float = 2
    rho: float = 0.9
    beta: float = 0
    _: KW_ONLY
    delta: float = 0
    theta: float = 0
    n_controls: int = 0
    sigma_u: float = 1
    sigma_v: float = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nobs < self.n_instruments + self.n_controls + 2:
            raise ValueError("nobs must exceed the instruments and controls by at least two.")
        if abs(self.theta) > 1 or (self.delta and self.n_instruments == 1 and abs(self.theta) < 1):
            raise ValueError("theta is a cosine: within [-1, 1], and 1 or -1 with one instrument.")

    @property
    def _base(self) -> "Design":
        return self

    @property
    def _direct(self) -> tuple[float, ...]:
        """The direct effect on w, and on a second direction if it needs one."""
        along, across = self.delta * self.theta, self.delta * np.sqrt(1 - self.theta**2)
        return (along, across) if across else (along,)

    @classmethod
    def from_results(cls, results: Any) -> "Design":
        """Calibrate a design to a fit, to see how the tests behave on data like it.

        The concentration is k(F - 1), with the effective F after a robust fit. ``beta``, ``rho``
        and the scales come from the Fuller estimate. For size, pass ``beta0=design.beta`` to an
        experiment: the default of zero gives the power against the estimate.

        Parameters
        ----------
        results : IVResults
            A fit with one endogenous regressor.

        Returns
        -------
        Design
            It has the fit's numbers of rows, instruments and controls. Its errors are independent,
            homoskedastic and normal, whatever the fit's covariance.

        Raises
        ------
        Unavailable
            If the fit has several endogenous regressors.

        See Also
        --------
        rejection_rates : Simulates the tests on the design.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> design = weakiv.simulate.Design.from_results(res)
        >>> design.nobs, round(design.a, 1), round(design.rho, 1)
        (3010, 4.1, -0.4)
        """
        if not hasattr(results, "clr_test"):
            raise ValueError("from_results takes the results of IVModel.fit().")
        fit, moments = results._fit, results._fit.moments
        require_one_regressor(fit, "A calibrated design")
        if fit.covariance.robust:
            _checks.warn(
                "The design matches the fit's effective F, but its errors are independent, "
                "homoskedastic and normal."
            )
        step, omega = float(slope(moments, FULLER).estimate), moments.residual / moments.df_resid
        sigma_u, sigma_v = np.sqrt(quadratic(omega, 1, -step)), np.sqrt(omega[1, 1])
        return cls(
            nobs=moments.nobs,
            n_instruments=moments.n_instruments,
            a=np.sqrt(moments.n_instruments * max(effective_f(fit) - 1, 0)),
            rho=(omega[0, 1] - step * omega[1, 1]) / (sigma_u * sigma_v),
            beta=moments.offset[0] + step,
            n_controls=moments.n_controls,
            sigma_u=float(sigma_u),
            sigma_v=float(sigma_v),
        )


@dataclass(frozen=True)
class LimitDesign(AnyDesign):
    """The limit of a model with weak instruments, in which the errors' covariance is known.

    This is the large-sample experiment in which Andrews, Moreira and Stock draw their power curves.
    The reduced form's errors have unit variances and a correlation rho, which stay fixed as beta
    moves. In `Design` it is the structural errors that stay fixed.

    Parameters
    ----------
    n_instruments : int, default 5
        The number of excluded instruments.
    concentration : float, default 5
        The concentration parameter, which they call lambda. The first-stage F is about 1 +
        concentration / n_instruments.
    rho : float, default 0.95
        The correlation of the two reduced-form errors.
    beta : float, default 0
        The true coefficient.
    nobs : int, default 1000
        The rows of `sample`, and of bootstraps that need rows. Other experiments ignore it.

    Raises
    ------
    ValueError
        If a parameter is out of its range.

    See Also
    --------
    Design : A model with a finite number of rows.

    References
    ----------
    Andrews, D. W. K., Moreira, M. J. and Stock, J. H. (2007). Performance of conditional Wald tests
    in IV regression with weak instruments. *Journal of Econometrics* 139, 116-132. The design is in
    their section 5.1.

    Examples
    --------
    >>> from weakiv import simulate
    >>> design = simulate.LimitDesign(n_instruments=5, concentration=20, rho=0.5, beta=0.6)
    >>> simulate.rejection_rates(design, rng=0)[["ar", "clr"]].round(2)  # the power
         ar   clr
    0  0.51  0.66
    """

    n_instruments: int = 5
    concentration: float = 5
    rho: float = 0.95
    beta: float = 0
    nobs: int = 1000

    @property
    def _base(self) -> Design:
        sigma_u = np.sqrt(1 - 2 * self.beta * self.rho + self.beta**2)
        a, rho = np.sqrt(self.concentration), (self.rho - self.beta) / sigma_u
        return Design(self.nobs, self.n_instruments, a, rho, self.beta, sigma_u=sigma_u)

    def _moments(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Moments:
        # A billion rows cost nothing here, and fix the covariance to five digits.
        return replace(self._base, nobs=10**9)._moments(rng, shape)


@dataclass(frozen=True)
class RandomDesign(AnyDesign):
    """A model to simulate, whose normal instruments have equal coefficients.

    This is Zhan's model. Its first-stage coefficients are fixed, so the concentration parameter
    varies from one sample of instruments to the next. In `Design` it is the same in every sample.

    Parameters
    ----------
    nobs : int, default 1000
        The number of rows.
    n_instruments : int, default 1
        The number of excluded instruments.
    concentration : float, default 10
        The expected concentration parameter, which he calls mu squared.
    rho : float, default 0.99
        The correlation of the structural and first-stage errors.
    beta : float, default 0
        The true coefficient.

    Raises
    ------
    ValueError
        If a parameter is out of its range.

    See Also
    --------
    ks_distances : Simulates his diagnostic on the design.

    References
    ----------
    Zhan, Z. (2017). Detecting weak identification by bootstrap. Working paper, May 2017. The design
    is in section 4.1 and appendix D.

    Examples
    --------
    >>> from weakiv import simulate
    >>> list(simulate.RandomDesign(concentration=35).sample(rng=0))
    ['y', 'x', 'z1']
    """

    nobs: int = 1000
    n_instruments: int = 1
    concentration: float = 10
    rho: float = 0.99
    beta: float = 0

    @property
    def _base(self) -> Design:
        return Design(self.nobs, self.n_instruments, self.concentration**0.5, self.rho, self.beta)

    def _effects(self, exogenous: Array) -> tuple[Array, Array]:
        first_stage = np.sqrt(self.concentration / exogenous.size) * exogenous.sum(axis=0)
        return first_stage, np.zeros(self.nobs)

    def _strength(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.sqrt(self.concentration * rng.chisquare(self.nobs, shape) / self.nobs)
