"""Problems with two continuous states, whose grid is sometimes short in one of them."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from random_models.case import Case, between, greatest_error, one_of, policy, value
from random_models.documents import cut, shuffled, stage, waiting
from random_models.saver import INFEASIBLE, UTILITY, Saver, utility, worth_of_flow


def two_states(random):
    short = bool(random.random() < 0.3)
    case = one_of(random, regulator, cake, persistent_income, two_assets)(random, short)
    return case._replace(features=["two states", *case.features, *["short grid"] * short])


def pairs(first, second):
    return (each.ravel() for each in np.meshgrid(first, second))


def regulator(random, short):
    """A linear-quadratic regulator, against the Riccati equation. Only `x` and the control change units."""
    horizon, beta = one_of(random, None, 3, 5, 8), between(random, 0.85, 0.95)
    A = random.uniform([[0.5, -0.3], [0.1, 0.5]], [[1, 0.3], [0.3, 0.85]]).round(2)
    push, weight, cost = between(random, 0.4, 1), between(random, 0.5, 2), between(random, 0.1, 1)
    sd, points = one_of(random, 0, 0.2), random.integers(15, 41, 2).tolist()
    reach = 1.5 if short else 4

    def document(S, count, order):
        spaces = {"x_pre": "R", "y_pre": "R"}, {"x": "R", "y": "R"}, {"u": "R"}, {"x_next": "R", "y_next": "R"}
        move = f"x_next = A[0, 0]*x + A[0, 1]*S*y + push*u\ny_next = A[1, 0]*x/S + A[1, 1]*y{' + e' * bool(sd)}"
        shocks = {"e": f"@dist Normal(0, {sd}, n=3)"} if sd else {}
        reward = "-(x^2 + weight*(S*y)^2 + cost*u^2)"
        model = {
            "stages": cut(count, *spaces, "x = x_pre\ny = y_pre", move, reward, late=shocks),
            "inter_connectors": {"x_next": "x_pre", "y_next": "y_pre"},
            "horizon": horizon or "infinite",
            "calibration": {"beta": beta, "A": A.tolist(), "push": push, "weight": weight, "cost": cost, "S": S},
            "grids": {
                "x": {"min": -4 * S, "max": 4 * S, "n": points[0]},
                "y": {"min": -reach, "max": reach, "n": points[1]},
            },
        }
        return shuffled(model, order)

    def oracle(_):
        B, Q, P, constant = np.array([push, 0]), np.diag([1, weight]), np.zeros((2, 2)), 0.0
        for _ in range(horizon or 600):
            curvature = cost + beta * B @ P @ B
            rule = -beta * B @ P @ A / curvature
            P, constant = Q + beta * A.T @ P @ (A + np.outer(B, rule)), beta * (constant + P[1, 1] * sd**2)
        x, y = pairs(np.linspace(-2, 2, 6), np.linspace(-0.6, 0.6, 6) * reach)
        best, u = -(P[0, 0] * x**2 + 2 * P[0, 1] * x * y + P[1, 1] * y**2) - constant, rule[0] * x + rule[1] * y
        usual_loss = np.mean(x**2 + weight * y**2 + cost * u**2)

        def judge(solution, S):
            states = {"x": S * x, "y": y}
            attained = best - curvature * (policy(solution, "u", states) / S - u) ** 2
            return greatest_error(best, value(solution, states) / S**2, attained, usual_loss)

        return judge

    return Case(["regulator", f"{points[0]} by {points[1]} nodes", f"horizon {horizon}"], document, oracle)


def cake(random, short):
    """A cake with a persistent taste `p`, declared first. The value is -inf at the first node of the cake `x`."""
    horizon, beta, rho = int(random.integers(2, 6)), between(random, 0.88, 0.98), one_of(random, 1.5, 2, 3)
    persistence, risk = one_of(random, 1, 0.9, 0.6), one_of(random, 0, 0.1)
    searched, power = random.random() < 0.6, one_of(random, 1, 2)
    points, tastes = int(random.integers(50, 100)), int(random.integers(10, 20))
    low, high = (0.75, 1.3) if short else (0.4, 2.2)

    def document(S, count, order):
        spaces = {"p_pre": "R+", "k": "R+"}, {"p": "R+", "x": "R+"}, {"c": "R+"}, {"p_next": "R+", "a": "R+"}
        arrive = f"p = p_pre^persistence{'*exp(e)' * bool(risk)}\nx = k"
        shocks = {"e": f"@dist Discrete([-{risk}, {risk}], [0.5, 0.5])"} if risk else {}
        amounts, levels = {"min": 0, "max": 10 * S, "n": points, "power": power}, {"min": low, "max": high, "n": tastes}
        model = {
            "stages": cut(count, *spaces, arrive, "p_next = p\na = x - c", f"p*{UTILITY}", early=shocks),
            "inter_connectors": {"p_next": "p_pre", "a": "k"},
            "horizon": horizon,
            "calibration": {"beta": beta, "rho": rho, "persistence": persistence},
            "grids": {"p": levels, "x": amounts},
        }
        return shuffled(model | ({"methods": {"main": "vfi"}} if searched else {}), order)

    def weight_now(p, t):
        """The value is this times the utility of the whole cake."""
        return (p ** (1 / rho) + weight_later(p, t) ** (1 / rho)) ** rho

    def weight_later(p, t):
        if t == horizon - 1:
            return 0 * p
        return beta * np.mean([weight_now(p**persistence * np.exp(e), t + 1) for e in {-risk, risk}], axis=0)

    def judge(solution, S):
        p, x = pairs([0.8, 1.0, 1.23], [0.15, 0.3, 0.5, 1, 2, 4, 7])
        now, states = weight_now(p, 0), {"p": p, "x": S * x}
        c = policy(solution, "c", states) / S
        attained = p * utility(c, rho) + weight_later(p, 0) * utility(x - c, rho)
        flow = p * (x * (p / now) ** (1 / rho)) ** (1 - rho)
        return greatest_error(now * utility(x, rho), value(solution, states) / S ** (1 - rho), attained, flow)

    features = ["cake", *["vfi"] * searched, f"{points} nodes at power {power}", f"horizon {horizon}"]
    return Case(features, document, lambda _: judge)


def persistent_income(random, short):
    """Log income `z` is an AR(1) on a grid. The oracle needs none, since it follows each history of shocks."""
    horizon, beta, rho = int(random.integers(2, 6)), between(random, 0.9, 0.98), one_of(random, 1.5, 2, 3)
    R, persistence, risk = between(random, 1, 1.04), between(random, 0.7, 0.98), between(random, 0.05, 0.2)
    points, levels, reach = int(random.integers(50, 120)), int(random.integers(11, 31)), 0.4 if short else 1.0

    def document(S, count, order):
        spaces = {"k": "R+", "z_pre": "R"}, {"m": "R+", "z": "R"}, {"c": "R+"}, {"a": "R+", "z_next": "R"}
        arrive = "z = persistence*z_pre + e\nm = R*k + S*exp(persistence*z_pre + e)"
        shocks = {"e": f"@dist Discrete([-{risk}, {risk}], [0.5, 0.5])"}
        model = {
            "stages": cut(count, *spaces, arrive, "a = m - c\nz_next = z", UTILITY, early=shocks),
            "inter_connectors": {"a": "k", "z_next": "z_pre"},
            "horizon": horizon,
            "calibration": {"beta": beta, "rho": rho, "R": R, "persistence": persistence, "S": S},
            "grids": {
                "a": {"min": 0, "max": 15 * S, "n": points, "power": 2},
                "z": {"min": -reach, "max": reach, "n": levels},
            },
        }
        return shuffled(model, order)

    def oracle(fineness):
        saver = Saver(rho, 12, fineness)

        def future(z, t):
            if t == horizon - 1:
                return 0 * saver.savings
            onward = persistence * z + np.array([-risk, risk])
            return beta * sum(saver.decision(future(x, t + 1))(R * saver.savings + np.exp(x)) for x in onward) / 2

        m, futures = np.linspace(0.6, 8, 38), {z: future(z, 0) for z in (-0.33, 0.02, 0.31)}

        def error_at(z, solution, S):
            states = {"m": S * m, "z": z}
            claimed = value(solution, states) / S ** (1 - rho)
            return saver.error(futures[z], m, claimed, policy(solution, "a", states) / S)

        return lambda solution, S: max(error_at(z, solution, S) for z in futures)

    return Case(["persistent income", f"{points} by {levels} nodes", f"horizon {horizon}"], document, oracle)


def two_assets(random, short):
    """A retiree has a liquid asset `b`, and an illiquid one `a` that pays more but costs a fee to move."""
    horizon, beta, rho = int(random.integers(2, 5)), between(random, 0.9, 0.98), one_of(random, 1.5, 2, 3)
    R, fee, pension = between(random, 1.03, 1.1), between(random, 0.02, 0.15), between(random, 0.6, 1)
    points = int(random.integers(30, 50))

    def document(S, count, order):
        before, held, left = {"b_pre": "R+", "a_pre": "R+"}, {"m": "R+", "n": "R+"}, {"b": "R+", "a": "R+"}
        arrive, pooled = "m = b_pre + pension\nn = R*a_pre", {"x": "R+"}
        bellman = f"{UTILITY} + V[>]" if count == 3 else f"{UTILITY} + beta*V[>]"
        access = stage(*((before, held, {}, {}, arrive) if count == 1 else (held, held, {}, {})))
        access["symbols"]["controls"] = {"j": "@in {keep, adjust}"}
        access["symbols"]["poststates"] = {"keep": {"m": "@in R+", "n": "@in R+"}, "adjust": {"x": "@in R+"}}
        access["equations"]["dcsn_to_cntn_transition"] = {"adjust": "x = m + n - fee"}
        access["equations"]["cntn_to_dcsn_mover"] = "V = max_{j}(V[>][keep], V[>][adjust])"
        stages = {
            **({"income": stage(before, held, {}, held, arrive)} if count > 1 else {}),
            "access": access,
            "adjuster": stage(pooled, pooled, {"c": "R+", "a": "R+"}, left, "", "b = x - c - a", bellman),
            "keeper": stage(held, held, {"c": "R+"}, left, "", "b = m - c\na = n", bellman),
            **(waiting(left) if count == 3 else {}),
        }
        tops = {"b": 3 if short else 12, "a": 12, "n": 12, "x": 18}
        grids = {name: {"min": 0, "max": top * S, "n": points, "power": 2} for name, top in tops.items()}
        model = {
            "stages": stages,
            "inter_connectors": {"b": "b_pre", "a": "a_pre"},
            "horizon": horizon,
            "calibration": {"beta": beta, "rho": rho, "R": R, "fee": fee * S, "pension": pension * S},
            "grids": grids | {"x": {**grids["x"], "n": 2 * points}},
        }
        return shuffled(model, order)

    def oracle(fineness):
        grid = 11 * np.linspace(0, 1, 240 * fineness) ** 1.4
        spending = utility(grid[:, None] + pension - grid, rho)

        def table(values):
            return RegularGridInterpolator((grid, grid), values, bounds_error=False, fill_value=None)

        def adjusted(x, future):
            """The best split of pooled wealth. Only the sum of the two assets limits consumption."""
            sums = np.linspace(0, grid[-1], 800 * fineness)
            liquid = sums[:, None] * np.linspace(0, 1, 100 * fineness)
            best_split = future((liquid, sums[:, None] - liquid)).max(axis=1)
            return (utility(x[:, None] - sums, rho) + best_split).max(axis=1)

        future, pooled = table(np.zeros((grid.size, grid.size))), np.geomspace(0.4, 26, 600 * fineness)
        for _ in range(horizon - 1):
            kept = np.transpose([(spending + future((grid, R * a))).max(axis=1) for a in grid])
            moved = np.interp(grid[:, None] + pension + R * grid - fee, pooled, adjusted(pooled, future))
            future = table(beta * np.maximum(kept, moved))
        m, n = pairs([0.8, 1.3, 2, 2.8], [0, 0.5, 1.2, 2.5, 4, 6])
        c = m[:, None] * np.linspace(0, 1, 600 * fineness)
        kept = (utility(c, rho) + future((m[:, None] - c, n[:, None]))).max(axis=1)
        best = np.maximum(kept, adjusted(m + n - fee, future))
        flow = worth_of_flow(pension + (m + n - pension) / horizon, rho)

        def judge(solution, S):
            held, x = {"m": S * m, "n": S * n}, {"x": S * (m + n - fee)}
            adjusts = policy(solution, "j", held, stage="access") == 1
            c = np.where(
                adjusts, policy(solution, "c", x, stage="adjuster"), policy(solution, "c", held, stage="keeper")
            )
            a = np.where(adjusts, policy(solution, "a", x, stage="adjuster") / S, n)
            b = m + n - fee * adjusts - a - c / S
            attained = np.where(np.minimum(a, b) > -1e-9, utility(c / S, rho) + future((b, a)), INFEASIBLE)
            return greatest_error(best, value(solution, held, stage="access") / S ** (1 - rho), attained, flow)

        return judge

    return Case(["two assets", f"{points} nodes", f"horizon {horizon}"], document, oracle)
