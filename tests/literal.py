"""The estimating equations written out in full and solved by delicatessen.

Nothing here is shared with atrl. Expectations are brute-force sums over a product grid, and
every derivative is numerical. The source's share of the rows is a parameter too, which
makes the pooled sandwich that of two samples of fixed size.
"""

from itertools import product

import numpy as np
import statsmodels.api as sm
from delicatessen import MEstimator
from scipy.special import expit, softmax

INVERSE_LINKS = {"Gaussian": lambda t: t, "Binomial": expit, "Poisson": np.exp}


def stacked_fit(
    data,
    design,
    estimator,
    continuous=(),
    categorical=None,
    *,
    logistic=False,
    variance=False,
    family="Gaussian",
    nodes=12,
    start,
):
    """Give estimates and standard errors. Nuisance designs are all (1, y, z).

    `design(values, data)` lists the columns, given a dict of the unmeasured variables.
    """
    s, y = data.source.to_numpy(float), data.y.to_numpy()
    h = np.column_stack([np.ones(len(y)), y, data.z])
    g = h if variance else h[:, :1]
    q, p = len(continuous), len(start)
    levels = sorted(data[categorical].unique()) if categorical else [None]
    observed = {name: data[name].to_numpy() for name in [*continuous, categorical] if name}
    dummies = (
        np.array([observed[categorical] == v for v in levels[1:]], float).reshape(-1, len(y)).T
    )
    x = data[list(continuous)].to_numpy()
    points, masses = np.polynomial.hermite_e.hermegauss(nodes)
    shapes = [
        (p,),
        (),
        (3,),
        (3, len(levels) - 1),
        (2 + len(levels), q),
        (g.shape[1], q),
        (q // 2,),
    ]

    def phi(values, b):
        v = np.array([column + 0 * y for column in design(values, data)])
        return v * (y - INVERSE_LINKS[family](b @ v))

    def equations(theta):
        parts = np.split(np.asarray(theta), np.cumsum([np.prod(k, dtype=int) for k in shapes]))
        b, share, eta, odds, gamma, alpha, rho = (
            v.reshape(k) for v, k in zip(parts, shapes, strict=False)
        )
        in_source, in_target = s / share, (1 - s) / (1 - share)
        if logistic:
            w = np.exp(h @ eta) * share / (1 - share)
            for_ratio = h.T * (1 - s - expit(h @ eta))
        else:
            w = np.exp(h @ eta)
            for_ratio = h.T * (in_source * w - in_target)
        chances = softmax(np.column_stack([0 * y, h @ odds]), axis=1)
        sd, full = np.exp(g @ alpha / 2), np.column_stack([h, dummies])
        e = (x - full @ gamma) / sd
        for_imputer = [
            *(
                h[:, i] * (dummies - chances[:, 1:])[:, j]
                for i in range(3)
                for j in range(len(levels) - 1)
            ),
            *(full[:, i] * e[:, j] / sd[:, j] for i in range(full.shape[1]) for j in range(q)),
            *(g[:, i] * (e[:, j] ** 2 - 1) for i in range(g.shape[1]) for j in range(q)),
            *(e[:, 0] * e[:, 1] - r for r in rho),
        ]
        root = np.array([[1, 0], [rho[0], np.sqrt(1 - rho[0] ** 2)]]) if q == 2 else np.eye(q)
        psi = 0
        for index, level in enumerate(levels):
            mean = h @ gamma[:3] + (gamma[2 + index] if index else 0)
            for at in map(list, product(range(nodes), repeat=q)):
                values = dict(zip(continuous, (mean + sd * (root @ points[at])).T, strict=True))
                mass = chances[:, index] * np.prod(masses[at] / masses.sum())
                psi = psi + mass * phi(values | {categorical: level}, b)
        main = {
            "IW": lambda: in_source * w * phi(observed, b),
            "IMP": lambda: in_target * psi,
            "DR": lambda: in_source * w * (phi(observed, b) - psi) + in_target * psi,
        }[estimator]()
        return np.vstack([main, s - share, for_ratio, s * np.array(for_imputer)])

    gamma = sm.OLS(x, np.column_stack([h, dummies])).fit().params if q else np.zeros(0)
    first = np.zeros(sum(np.prod(k, dtype=int) for k in shapes))
    first[:p], first[p] = np.round(start, 1), 0.5
    at = p + 4 + 3 * (len(levels) - 1)
    first[at : at + gamma.size] = np.ravel(gamma)
    solved = MEstimator(equations, init=first)
    solved.estimate(solver="hybr", tolerance=1e-11, dx=1e-6, deriv_method="capprox")
    return solved.theta[:p], np.sqrt(np.diag(solved.variance))[:p]
