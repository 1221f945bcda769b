"""Which shocks drive a shift-share estimate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from weakiv._covariances.shift_share import ShiftShare, effective_clusters, effective_number
from weakiv._estimators.fit import Fit
from weakiv._inputs.sample import Sample
from weakiv._questions.shared.answer import Output
from weakiv._refusals import Unavailable
from weakiv._report.shock_plot import plot_shocks
from weakiv._report.tables import Summary, Table
from weakiv._report.wording import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_N_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class ShiftShareResults(Output):
    """A shift-share fit, seen at the level of its shocks.

    `IVResults.shift_share` returns it. A shift-share instrument is a sum of shocks, each times a
    row's share in it. The information lies in the shocks, so this shows how many of them count, and
    which ones drive the estimate. Shocks that no row of the sample is exposed to are left out.

    Attributes
    ----------
    effective_shocks : float
        How many shocks of equal exposure would be as concentrated: one over the sum of the squares
        of their weights. The errors need it to be large.
    effective_clusters : float
        The same for the clusters of shocks.
    outcome : str
        The name of the outcome.
    regressor : str
        The name of the endogenous regressor.

    See Also
    --------
    IVResults.shift_share : Computes it.

    References
    ----------
    Borusyak, K., Hull, P. and Jaravel, X. (2022). Quasi-experimental shift-share research designs.
    *Review of Economic Studies* 89, 181-213.

    Goldsmith-Pinkham, P., Sorkin, I. and Swift, H. (2020). Bartik instruments: what, when, why, and
    how. *American Economic Review* 110, 2586-2624.

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> rng = np.random.default_rng(0)
    >>> shares, shocks = rng.dirichlet(np.full(60, 0.1), 500), rng.normal(size=60)
    >>> z, (u, v) = shares @ shocks, rng.normal(size=(2, 500))
    >>> model = weakiv.IVModel.from_formula("y ~ [x ~ z]", {"z": z, "x": z + v, "y": z + u})
    >>> res = model.fit(cov_type="shift-share", cov_kwds={"shares": shares, "shocks": shocks})
    >>> found = res.shift_share()
    >>> round(found.effective_shocks)
    59
    """

    effective_shocks: float
    effective_clusters: float
    outcome: str
    regressor: str
    _table: pd.DataFrame

    @property
    def largest_weight(self) -> float:
        """The largest part of the total exposure that one shock has.

        See Also
        --------
        ShiftShareResults.to_frame : The weight of every shock.

        Examples
        --------
        >>> import numpy as np, weakiv
        >>> rng = np.random.default_rng(0)
        >>> shares, shocks = rng.dirichlet(np.full(60, 0.1), 500), rng.normal(size=60)
        >>> z, (u, v) = shares @ shocks, rng.normal(size=(2, 500))
        >>> model = weakiv.IVModel.from_formula("y ~ [x ~ z]", {"z": z, "x": z + v, "y": z + u})
        >>> res = model.fit(cov_type="shift-share", cov_kwds={"shares": shares, "shocks": shocks})
        >>> found = res.shift_share()
        >>> round(found.largest_weight, 3)
        0.021
        """
        return float(self._table["weight"].max())

    @property
    def rotemberg(self) -> pd.Series:
        """Each shock's weight in the estimate. These sum to one, and some may be negative.

        See Also
        --------
        ShiftShareResults.to_frame : The estimates that these weights average.

        References
        ----------
        Goldsmith-Pinkham, P., Sorkin, I. and Swift, H. (2020). Bartik instruments: what, when, why,
        and how. *American Economic Review* 110, 2586-2624.

        Examples
        --------
        >>> import numpy as np, weakiv
        >>> rng = np.random.default_rng(0)
        >>> shares, shocks = rng.dirichlet(np.full(60, 0.1), 500), rng.normal(size=60)
        >>> z, (u, v) = shares @ shocks, rng.normal(size=(2, 500))
        >>> model = weakiv.IVModel.from_formula("y ~ [x ~ z]", {"z": z, "x": z + v, "y": z + u})
        >>> res = model.fit(cov_type="shift-share", cov_kwds={"shares": shares, "shocks": shocks})
        >>> found = res.shift_share()
        >>> found.rotemberg.nlargest(2).round(2).to_dict()
        {47: 0.12, 33: 0.09}
        """
        return self.to_frame()["rotemberg"]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each shock.

        Returns
        -------
        DataFrame
            ``weight`` is the shock's part of the total exposure. ``residual_shock`` is the
            ``shock`` after the controls. ``outcome``, ``regressor`` and ``instrument`` are the
            means of those variables after the controls, weighted by exposure to the shock.
            ``estimate`` takes the shock's shares alone as the instrument, and the ``rotemberg``
            weights average those estimates to the fit's. ``group`` is there if groups were given.

        See Also
        --------
        ShiftShareResults.summary : Shows the shocks that weigh most.

        Examples
        --------
        >>> import numpy as np, weakiv
        >>> rng = np.random.default_rng(0)
        >>> shares, shocks = rng.dirichlet(np.full(60, 0.1), 500), rng.normal(size=60)
        >>> z, (u, v) = shares @ shocks, rng.normal(size=(2, 500))
        >>> model = weakiv.IVModel.from_formula("y ~ [x ~ z]", {"z": z, "x": z + v, "y": z + u})
        >>> res = model.fit(cov_type="shift-share", cov_kwds={"shares": shares, "shocks": shocks})
        >>> found = res.shift_share()
        >>> frame = found.to_frame()
        >>> print(round(frame["rotemberg"] @ frame["estimate"], 3), res.params["x"].round(3))
        0.787 0.787
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """Tabulate how concentrated the exposure is, and the shocks that weigh most.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        ShiftShareResults.to_frame : Every shock, unrounded.

        Examples
        --------
        >>> import numpy as np, weakiv
        >>> rng = np.random.default_rng(0)
        >>> shares, shocks = rng.dirichlet(np.full(60, 0.1), 500), rng.normal(size=60)
        >>> z, (u, v) = shares @ shocks, rng.normal(size=(2, 500))
        >>> model = weakiv.IVModel.from_formula("y ~ [x ~ z]", {"z": z, "x": z + v, "y": z + u})
        >>> res = model.fit(cov_type="shift-share", cov_kwds={"shares": shares, "shocks": shocks})
        >>> found = res.shift_share()
        >>> "Effective shocks" in found.summary().as_text()
        True
        """
        table, rotemberg = self._table, self._table["rotemberg"]
        facts = [
            ("Shocks", str(len(table))),
            ("Effective shocks", f"{self.effective_shocks:.1f}"),
            ("Largest exposure weight", number(self.largest_weight)),
        ]
        if "group" in table:
            facts.append(("Clusters", str(table["group"].nunique())))
            facts.append(("Effective clusters", f"{self.effective_clusters:.1f}"))
        facts.append(("Negative Rotemberg weights", number(rotemberg[rotemberg < 0].sum())))
        largest = table.iloc[np.argsort(-abs(rotemberg.to_numpy()), kind="stable")[:_N_SHOWN]]
        shown = largest[["rotemberg", "estimate", "shock", "weight"]]
        rows = [[_written(label), *map(number, row)] for label, *row in shown.itertuples()]
        header = ["Shock", "Rotemberg weight", "own estimate", "value", "exposure weight"]
        note = (
            f"These shocks weigh most in the coefficient of {self.regressor}, which is the sum of "
            "Rotemberg weights times own estimates. The Rotemberg weights sum to one, and change "
            "if a constant is added to the shocks."
        )
        return Summary("Shift-Share Shocks", [Table.of_pairs(facts), Table(rows, header)], [note])

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the first stage and the reduced form, with a circle for each shock.

        A circle's area is the shock's exposure, by which the lines are weighted too. With the
        method "bhj" and the controls that it asks for, the ratio of the slopes is the estimate.

        Parameters
        ----------
        ax : matplotlib Axes or a pair of them, optional
            Where to draw. One Axes takes both stages.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        See Also
        --------
        ShiftShareResults.to_frame : The numbers behind the plot.

        Examples
        --------
        >>> import numpy as np, weakiv
        >>> rng = np.random.default_rng(0)
        >>> shares, shocks = rng.dirichlet(np.full(60, 0.1), 500), rng.normal(size=60)
        >>> z, (u, v) = shares @ shocks, rng.normal(size=(2, 500))
        >>> model = weakiv.IVModel.from_formula("y ~ [x ~ z]", {"z": z, "x": z + v, "y": z + u})
        >>> res = model.fit(cov_type="shift-share", cov_kwds={"shares": shares, "shocks": shocks})
        >>> found = res.shift_share()
        >>> figure = found.plot()
        """
        return plot_shocks(self._table, self.regressor, self.outcome, ax)


def _written(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def shift_share(fit: Fit, sample: Sample) -> ShiftShareResults:
    covariance = fit.covariance
    if not isinstance(covariance, ShiftShare):
        raise Unavailable(
            "covariance",
            f"shift_share needs the shares and the shocks, and cov_type={covariance.name!r} has "
            "neither.",
            "Fit with cov_type='shift-share', cov_kwds={'shares': ..., 'shocks': ...}.",
        )
    used, by_shock, means = covariance.tables["used"], covariance.tables["by shock"], fit.own_sums
    shocks, weights = covariance.tables["shocks"][used], by_shock["weight"].to_numpy()
    first_stages = shocks.to_numpy() * weights * means["regressor"]
    with np.errstate(divide="ignore", invalid="ignore"):
        estimates = means["outcome"] / means["regressor"]
    columns = {
        "weight": weights,
        "shock": shocks.to_numpy(),
        "residual_shock": by_shock["residual_shock"].to_numpy(),
        **means,
        "rotemberg": first_stages / first_stages.sum(),
        "estimate": estimates,
    }
    if "groups" in covariance.tables:
        columns["group"] = covariance.tables["groups"][used].array
    return ShiftShareResults(
        effective_number(weights),
        effective_clusters(by_shock),
        sample.outcome,
        sample.endogenous[0],
        pd.DataFrame(columns, index=shocks.index, copy=True),
    )
