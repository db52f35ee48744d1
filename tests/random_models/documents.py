"""Model files for the random problems."""

import yaml

BINARY = "{0, 1}"


def stage(prestate, states, controls, poststates, arrive="", move="", bellman="V[>]", expect="V", shocks=None):
    groups = {"prestate": prestate, "states": states, "controls": controls, "poststates": poststates}
    symbols = {key: {name: f"@in {space}" for name, space in group.items()} for key, group in groups.items()}
    maximum = f"max_{{{', '.join(controls)}}}({bellman})" if controls else bellman
    equations = {
        "arvl_to_dcsn_transition": arrive,
        "dcsn_to_cntn_transition": move,
        "cntn_to_dcsn_mover": {"Bellman": f"V = {maximum}"},
        "dcsn_to_arvl_mover": {"Bellman": f"V[<] = {expect}"},
    }
    return {"symbols": {**symbols, "exogenous": shocks or {}}, "equations": equations}


def period(count, state, arrive, expect, controls, poststate, move, bellman, shocks=None):
    """The decision `main`, with the arrival as a stage of its own from 2 stages on, and the discounting from 3."""
    chain = {"e": [f"@in {BINARY}", "@dist DiscreteMarkov(Pi)"]}
    before, now, after = {"k": "R", "e_pre": BINARY}, {**state, "e": BINARY}, {"a": poststate, "e": BINARY}
    before["k"] = "R" if "-" in poststate else "R+"
    discounting = count == 3 and "beta*V[>]" in bellman
    bellman = bellman.replace("beta*V[>]", "V[>]") if discounting else bellman
    if count == 1:
        return {"main": stage(before, now, controls, after, arrive, move, bellman, expect, {**chain, **(shocks or {})})}
    stages = {
        "income": stage(before, now, {}, now, arrive, expect=expect, shocks=chain),
        "main": stage(now, now, controls, after, "", move, bellman, shocks=shocks),
    }
    if discounting:
        plain = {"a": "R++" if poststate == "R++" else before["k"], "e": BINARY}
        stages["wait"] = stage(plain, plain, {}, plain, bellman="beta*V[>]")
    return stages


def cut(count, before, now, controls, after, arrive, move, reward, early=None, late=None):
    """As `period`, for any states. The `early` shocks fall before the decision, and the `late` ones after it."""
    early, late = early or {}, late or {}
    expect = f"E_{{{', '.join(early)}}}(V)" if early else "V"
    future = f"E_{{{', '.join(late)}}}(V[>])" if late else "V[>]"
    bellman = f"{reward} + {future}" if count == 3 else f"{reward} + beta*{future}"
    if count == 1:
        return {"main": stage(before, now, controls, after, arrive, move, bellman, expect, early | late)}
    stages = {
        "income": stage(before, now, {}, now, arrive, expect=expect, shocks=early),
        "main": stage(now, now, controls, after, "", move, bellman, shocks=late),
    }
    return stages | waiting(after) if count == 3 else stages


def waiting(variables):
    """A stage that only discounts."""
    return {"wait": stage(variables, variables, {}, variables, bellman="beta*V[>]")}


def shuffled(document, random):
    """With the variables and the calibration declared in another order."""
    if random is None:
        return document

    def mixed(entries):
        if any(isinstance(entry, dict) for entry in entries.values()):
            # A branch is known by its position, so only the poststates within it move.
            return {branch: mixed(group) for branch, group in entries.items()}
        return {str(name): entries[name] for name in random.permutation(list(entries))}

    for each in document["stages"].values():
        each["symbols"] = {key: mixed(group) for key, group in each["symbols"].items()}
    return {**document, "calibration": mixed(document["calibration"])}


def as_yaml(document):
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=120)
