"""Answers and inputs computed without the solvers."""

import numpy as np


def retirement_value(assets, periods, beta=0.96, gross=1.02, wage=20.0, cost=1.0):
    """The exact value of the retirement model: the best perfect-foresight plan over every retirement date.

    Consumption falls with age and income stops at retirement, so the borrowing limit can bind only over a first
    run of periods. Each date at which it last binds gives a plan in closed form, kept if it never borrows.
    """
    best, t = np.full(np.shape(assets), -np.inf), np.arange(periods)
    for worked in range(periods + 1):
        income = np.where(t < worked, wage, 0.0) / gross**t + np.outer(gross * np.asarray(assets), t == 0)
        for cut in range(periods):
            for end in range(cut, max(worked, cut + 1)):
                # Smooth over the first `cut` periods, hand to mouth until `end`, and smooth again after it.
                spent = income.copy()
                for span in (t < cut, t >= end):
                    if span.any():
                        spent[:, span] = np.outer(
                            income[:, span].sum(axis=1), beta ** t[span] / np.sum(beta ** t[span])
                        )
                feasible = (np.cumsum(income - spent, axis=1) > -1e-9).all(axis=1) & (spent > 0).all(axis=1)
                value = np.log(np.maximum(spent * gross**t, 1e-300)) @ beta**t - cost * np.sum(beta ** t[:worked])
                best = np.maximum(best, np.where(feasible, value, -np.inf))
    return best


def egm_points(n):
    """Points to look up, the savings grid, and cash, value and consumption at the housing model's EGM points."""
    import ddsl_xp as dx

    period = dx.solve(dx.load("housing_owner").with_settings(n=n), keep=[0]).periods.at(0)
    table = period.table(period.plan.solvers["consumption_choice"][0])
    cash, savings, value = (
        x.reshape(-1, table.width)[:, 1:-1].copy() for x in (table.resources, table.savings, table.values)
    )
    return np.linspace(0.01**0.5, 80**0.5, n) ** 2, savings[0], cash, value, cash - savings
