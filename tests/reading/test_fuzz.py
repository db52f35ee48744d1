"""Well-formed nonsense, which gets past the parser: each input ends in a checked model or a `ModelError`."""

import random

from writing import stage, unwarned, write

import ddsl_xp as dx

ATOMS = "0 1 -1 2 0.5 1e300 1e-300 inf t y rho p M ar k m c a e V V[>] dV dV[>] k[<] [] [1,2] ...".split()
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in "+ - * / ^ @ < == != and or".split()),
    *(f"{name}({{}})" for name in "exp log sqrt floor abs sin erf u u_c u_c_inv p E_e max_c sum ones".split()),
    *(f"{name}({{}})" for name in "stationary values states matrix mean product concat".split()),
    *(f"{name}({{}}, {{}})" for name in "max min repeat concat M".split()),
    *(f"{name}({{}}, {{}}, {{}})" for name in "where linspace rouwenhorst tauchen".split()),
    *("-{}", "(not {})", "p[{}]", "M[{}, {}]", "p[{}:{}]", "[{}, {}]", "{}[{}]", "u({}={})"),
]
PLACES = [
    lambda x, z: {"calibration": {"x": x}},
    lambda x, z: {"arrive": f"m = k + {x}"},
    lambda x, z: {"move": f"a = m - c + {x}"},
    lambda x, z: {"bellman": f"max_c{{log(c) + {x} + V[>]}}"},
    lambda x, z: {"expect": f"E_e(V*{x})"},
    lambda x, z: {"declared": {"InvEuler": f"{x} = {z}"}},
    lambda x, z: {"poststates": {"a": f"[{x}, {z})"}},
    lambda x, z: {"controls": {"c": f"{{{x}, ..., {z}}}"}},
    lambda x, z: {"shocks": {"e": f"@dist Normal({x}, {z})"}},
    lambda x, z: {"shocks": {"e": f"@dist Discrete({x}, {z})"}},
    lambda x, z: {"keys": {"terminal": x}},
    lambda x, z: {"keys": {"grids": {"a": {"min": x, "max": z, "n": 5}}}},
]


def nonsense(rng, depth):
    if not depth or rng.random() < 0.3:
        return rng.choice(ATOMS)
    return rng.choice(FORMS).format(*(nonsense(rng, depth - 1) for _ in range(3)))


def outcome(folder, rng):
    parts = rng.choice(PLACES)(nonsense(rng, rng.randint(1, 3)), nonsense(rng, 1))
    calibration = {"p": [0.5, 0.5], "M": "matrix(ar)", "ar": "rouwenhorst(2, 0, 1)", **parts.pop("calibration", {})}
    keys = {"functions": {"u": "c -> c^(1 - rho)/(1 - rho)"}, **parts.pop("keys", {})}
    usual = {"shocks": {"e": "@dist Normal(0, 1)"}, "expect": "E_e(V)", "declared": {"MarginalBellman": "dV = 1/c"}}
    try:
        with unwarned():
            dx.check(write(folder, stage(**usual | parts), calibration, **keys))
    except dx.ModelError as error:
        assert error.file and error.line, error
        return "refused"
    return "loaded"


def test_nonsense_in_every_place(tmp_path):
    rng = random.Random(0)
    assert {outcome(tmp_path, rng) for _ in range(600)} == {"loaded", "refused"}
