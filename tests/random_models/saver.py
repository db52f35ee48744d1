"""Brute force for a household with CRRA utility that splits its cash between consumption and savings."""

import numpy as np

from random_models.case import greatest_error

UTILITY = "c^(1 - rho)/(1 - rho)"
INFEASIBLE = -1e30
"""Stands for -inf, which cannot be interpolated."""


def utility(c, rho):
    return np.where(c > 1e-9, np.maximum(c, 1e-9) ** (1 - rho) / (1 - rho), INFEASIBLE)


def worth_of_flow(c, rho, income=1.0):
    """Marginal utility times a period's usual flow, which is the greater of consumption and income."""
    return c**-rho * np.maximum(c, income)


class Saver:
    """Compares every level of savings at every level of cash. A `future` is a discounted value at each of `savings`."""

    def __init__(self, rho, top, fineness, extra_savings=()):
        nodes = np.linspace(0, 1, 900 * fineness) ** 2
        self.rho, self.savings, self.cash = rho, np.unique([*top * nodes, *extra_savings]), 0.05 + 1.3 * top * nodes
        self.utilities = utility(self.cash[:, None] - self.savings, rho)

    def decision(self, future):
        """The value, as a function of cash."""
        values = (self.utilities + future).max(axis=1)
        return lambda m: np.interp(m, self.cash, values)

    def error(self, future, m, claimed, a, m_chosen=None, income=1.0):
        """Of the `claimed` value at cash `m`, and of saving `a` there, or out of `m_chosen` if a choice led to that."""
        totals = utility(m[:, None] - self.savings, self.rho) + future
        c = m - self.savings[totals.argmax(axis=1)]
        spent = (m if m_chosen is None else m_chosen) - a
        attained = utility(spent, self.rho) + np.interp(a + 1e-12, self.savings, future, left=INFEASIBLE)
        return greatest_error(totals.max(axis=1), claimed, attained, worth_of_flow(c, self.rho, income))
