"""The path of the estimates."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pymc_saem.model.compat import Result
from pymc_saem.plots import style
from pymc_saem.results.labels import natural_values, positions, quantity_labels
from pymc_saem.results.quantities import FIXED, UNUSED
from pymc_saem.results.reopening import recorded

_MOST = 40  # panels, which fill a page


def convergence(idata: Result, var_names: str | Sequence[str] | None = None) -> Figure:
    """Plot each population parameter against the iterations, with its final estimate and standard error.

    Parameters
    ----------
    idata
        The result of `fit`.
    var_names
        Variables, or elements such as ``"beta[age]"``. By default the estimated ones. The first 40 are shown.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     figure = pymc_saem.plots.convergence(pymc_saem.fit(progressbar=False))
    >>> [ax.get_title() for ax in figure.axes]
    ['mean', 'omega', 'sigma']
    """
    population = recorded(idata)["population"]
    fit = idata["fit"]
    trace = idata["saem_trace"]
    chosen = positions(idata, population if var_names is None else var_names, "var_names")
    if var_names is None:
        chosen = chosen[~np.isin(fit["quantity_status"].values[chosen], (FIXED, UNUSED))]
    if not len(chosen):
        raise ValueError("There is no estimated parameter to plot.")
    variables = dict.fromkeys(map(str, fit["quantity_variable"].values))
    by_iteration = [trace[name].values[0] for name in variables]  # of the only chain
    paths = np.hstack([x.reshape(len(x), -1) for x in by_iteration])
    estimates = natural_values(idata)
    errors = np.sqrt(fit["covariance"].values.diagonal())

    by_saem = any(str(name).startswith("acceptance_") for name in trace)
    figure, axes = style.panels(min(len(chosen), _MOST), 4, (2.7, 1.9), sharey=False)
    for ax, k in zip(axes, chosen, strict=False):
        ax.plot(paths[:, k], color=style.BLUE, label="SAEM" if by_saem else "iterates")
        ax.axhline(estimates[k], color=style.BLACK, linestyle="--", linewidth=1, label="estimate")
        if errors[k] > 0:
            ends = estimates[k] - errors[k], estimates[k] + errors[k]
            ax.axhspan(*ends, color=style.ORANGE, alpha=0.25, linewidth=0, label="± 1 standard error")
        if by_saem:
            ax.axvline(trace.attrs["exploration"], color=style.GREY, linestyle=":", label="end of exploration")
        ax.set_title(style.text(quantity_labels(idata)[k], 28), fontsize=10)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    label = "iteration"
    if len(chosen) > _MOST:
        label += f" (the first {_MOST} of {len(chosen)} parameters; choose others with var_names)"
    figure.supxlabel(label, fontsize=10)
    figure.supylabel("value", fontsize=10)
    style.legend(figure)
    return figure
