"""Files as people write them, and faults named at load."""

import io
import random
import re

import numpy as np
import pytest
from writing import close, unwarned

import ddsl_xp as dx

MODEL = """\
# Épargne
stages:
  home:
    symbols:
      spaces: {Y: "@def {0, ..., 1}"}
      prestate: {k: "@in R+", e_pre: "@in Y"}
      exogenous:
        e: ["@in Y", "@dist DiscreteMarkov(Pi, pay)"]
      states: {m: "@in R+", e: "@in Y"}
      controls: {c: "@in R+"}
      poststates: {a: "@in R+", e: "@in Y"}
      parameters: {beta: "@in (0, 1)"}
    equations:
      arvl_to_dcsn_transition: m = gross*k + pay[e]
      dcsn_to_cntn_transition: a = m - c
      cntn_to_dcsn_mover:
        Bellman: |
          u = c^(1 - rho)/(1 - rho)
          V = max_{c}(u + beta*V[>])
      dcsn_to_arvl_mover:
        Bellman: V[<] = E_{e|e_pre}(V)
inter_connectors: {a: k, e: e_pre}
horizon: 3
calibration:
  beta: 0.96
  rho: 2
  gross: 1.03
  pay: [0.5, 1.5]
  Pi: [[0.9, 0.1], [0.25, 0.75]]
grids:
  a: {min: 0, max: 20, n: 30}
"""


def loaded(folder, text=MODEL, encoding="utf-8", **files):
    (folder / "model.yaml").write_bytes(text.encode(encoding))
    for name, data in files.items():
        (folder / name.replace("_", ".")).write_bytes(data)
    return dx.load(folder)


def answer(model):
    return dx.solve(model).value("home", "arrival")(k=2.0, e_pre=1)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return answer(loaded(tmp_path_factory.mktemp("clean")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(tmp_path, clean, encoding, ending):
    assert answer(loaded(tmp_path, MODEL.replace("\n", ending), encoding)) == clean


@pytest.mark.parametrize(
    "changes",
    [
        *({"gross": name} for name in ("on", "no", "y", "lambda", "gamma", "E", "I", "S", "null", "pi", "max_rate")),
        {"0.96": "96e-2", "max: 20": "max: 2E1"},
        {"c^(": "c**("},
        {" - ": " − ", "gross*k": "gross × k", "beta*V": "beta·V"},
        {"gross*": "µ*", "gross:": "μ:", "rho)": "ϵ)", "rho:": "ε:"},
        {"max_{c}(u + beta*V[>])": "max_c{u +\n            beta * V_cntn}  # on two lines"},
        {"_mover": "_opr", "m - c": "m_dcsn - c", "E_{e|e_pre}(V)": "E_e(V)"},
        {"gross: 1.03": "gross: 1 + r\n  r: 3/100"},
        {'"@def {0, ..., 1}"': '"@def Z+"'},
    ],
)
def test_other_spellings(tmp_path, clean, changes):
    text = MODEL
    for old, new in changes.items():
        text = text.replace(old, new)
    close(answer(loaded(tmp_path, text)), clean, 1e-13)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("matrix", "pay"),
    [
        (b"0.9,0.1\n0.25,0.75\n", b"0.5\n1.5"),
        (b"\xef\xbb\xbflow;high\r\n0,9;0,1\r\n0,25;0,75\r\n;\r\n", b"pay\r\n0,5\r\n1,5\r\n"),
        (b',low,high\nlow,"0,9","0,1"\nhigh,"0,25","0,75"\n', b"0.5,1.5"),
        (b"sep=;\nChances\n\n90%;10%\n25%;75%\n", b",pay\n0,0.5\n1,1.5\n"),
        ("0.9\t0.1\n0.25\t0.75".encode("utf-16"), b"0.5 1.5\n"),
        (npy([[0.9, 0.1], [0.25, 0.75]]), npy([0.5, 1.5])),
    ],
)
def test_included_tables(tmp_path, clean, matrix, pay):
    kind = "npy" if matrix.startswith(b"\x93") else "csv"
    text = MODEL.replace("[[0.9, 0.1], [0.25, 0.75]]", f"!include Pi.{kind}").replace(
        "[0.5, 1.5]", f"!include pay.{kind}"
    )
    close(answer(loaded(tmp_path, text, **{f"Pi_{kind}": matrix, f"pay_{kind}": pay})), clean, 1e-13)


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("pay_csv", b"0,5\n1,5\n", "decimals or columns"),
        ("pay_csv", b"1,500;2,500\n", "decimals or thousands"),
        ("pay_csv", b"0.5\nn/a\n", "pay.csv:2.*not a number"),
        ("pay_npy", npy(np.array([{}, {}])), "real numbers"),
        ("pay_yaml", b"[!include model.yaml]", "cycle"),
        ("pay_yaml", b"#" * (2**24 + 1), "larger than the limit"),
    ],
    ids=range(6),
)
def test_bad_includes(tmp_path, name, data, cause):
    with pytest.raises(dx.ModelError, match=cause):
        loaded(tmp_path, MODEL.replace("[0.5, 1.5]", f"!include {name.replace('_', '.')}"), **{name: data})


BOMB = "".join(f"\n  x{i + 1}: &x{i + 1} [{', '.join([f'*x{i}'] * 9)}]" for i in range(9))
FAULTS = {
    "dolo 177 unknown symbol": ("gross*k", "gros*k", 14, "unknown symbol `gros`.*did you mean `gross`"),
    "unknown key": ("horizon:", "horizn:", 23, "did you mean `horizon`"),
    "duplicate key": ("  rho: 2\n", "  rho: 2\n  rho: 3\n", 27, "duplicate key `rho`, first given on line 26"),
    "missing parameter": ("  rho: 2\n", "", 19, "`rho`.*calibration"),
    "outside its domain": ("0.96", "1.2", 25, r"`beta` = 1.2 is outside its domain, \(0, 1\)"),
    "unconnected state": ("{a: k, e: e_pre}", "{a: k}", 11, "unconnected"),
    "calibration cycle": ("gross: 1.03", "gross: x\n  x: gross", 27, "cycle: gross → x → gross"),
    "base cycle": ("horizon: 3", "horizon: 3\nbase: model.yaml", 24, "cycle"),
    "stage cycle": (
        "horizon: 3",
        "horizon: 3\nconnectors: [{from: home, to: home, rename: {a: k, e: e_pre}}]",
        24,
        "cycle",
    ),
    "pylcm 271 probabilities": ("0.25, 0.75", "0.25, 0.65", 29, "row 1 sum to 0.9, not 1"),
    "mismatched shapes": ("[0.5, 1.5]", "[0.5, 1, 1.5]", 8, r"2 states.*\(3,\)"),
    "ragged matrix": ("0.25, 0.75", "1", 29, "differ in shape"),
    "short profile": ("pay[e]", "pay[t]", 19, "2 entries.*read at 2"),
    "reversed grid": ("max: 20", "max: -1", 31, "reversed"),
    "empty grid": ("n: 30", "n: 0", 31, "whole number from 2"),
    "huge grid": ("n: 30", "n: 1e12", 31, "size of the grid of `a`"),
    "shock with no expectation": ("E_{e|e_pre}(V)", "V + E_{e|e_pre}(V)", 21, "inside an expectation"),
    "decimal comma": ("0.96", "0,96", 25, "with a point"),
    "missing product sign": ("gross*k", "2k", 14, r"needs its `\*`"),
    "unknown method": ("horizon: 3", "horizon: 3\nmethods: {home: spline}", 24, "`egm` or `vfi`"),
    "idle taste shocks": ("horizon: 3", "horizon: 3\ntaste_shocks: {home: 1}", 24, "no discrete choice"),
    "newer format": ("horizon: 3", "horizon: 3\nformat: 2", 24, "upgrade"),
    "python tag": ("1.03", "!!python/object/apply:os.getcwd []", 27, "is data"),
    "python call": ("1.03", "eval(1)", 27, "unknown function"),
    "tower in the calibration": ("1.03", "9^9^9", 27, "too large"),
    "tower in an equation": ("gross*k", "9^9^9*k", 14, "too large"),
    "deep expression": ("gross*k", "-" * 200 + "k", 14, "nested more than"),
    "recursion": ("horizon: 3", 'horizon: 3\nterminal: f(k)\nfunctions: {f: "x -> f(x) + f(x)"}', 24, "call itself"),
    "alias bomb": ("  rho: 2", f"  rho: 2\n  x0: &x0 1{BOMB}", 34, "aliases"),
    "huge array": ("1.03", "ones(1e9)", 27, "whole number"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_named_with_their_line(tmp_path, fault):
    old, new, line, cause = FAULTS[fault]
    with pytest.raises(dx.ModelError, match=cause) as raised:
        loaded(tmp_path, MODEL.replace(old, new))
    assert (raised.value.file, raised.value.line) == ((tmp_path / "model.yaml").as_posix(), line)


def test_a_public_folder_with_methods(tmp_path, clean):
    body = re.sub(r"^    ", "", MODEL[MODEL.index("    symbols") : MODEL.index("inter_")], flags=re.M)
    scheme = "{scheme: interpolation, method: !%s , settings: {orders: [%s], bounds: [[0, 20]]}}"
    methods = (
        f"methods:\n- on: cntn_to_dcsn_mover\n  schemes: [{scheme}]\n- on: dcsn_to_arvl_mover\n  schemes: [{scheme}]"
    )
    (tmp_path / "stages").mkdir()
    (tmp_path / "stages/home.yaml").write_text(body)
    (tmp_path / "period.yaml").write_text("stages:\n- home: !stage")
    (tmp_path / "nest.yaml").write_text("inter_connectors:\n- {a: k, e: e_pre}")
    (tmp_path / "settings.yaml").write_text("settings: {T: 3, points: 30}")
    (tmp_path / "calibration.yaml").write_text(MODEL[MODEL.index("calibration") : MODEL.index("grids")])
    (tmp_path / "stages/home_methods.yml").write_text(methods % ("Cartesian", "points", "Linear", "n_k"))
    with pytest.warns(dx.ModelWarning, match="n_k not defined"):
        assert answer(dx.load(tmp_path)) == clean
    (tmp_path / "stages/home_methods.yml").write_text(methods % ("Chebyshev", "points", "Linear", "points"))
    with pytest.raises(dx.ModelError, match="`chebyshev` is not available"):
        dx.load(tmp_path)


@pytest.mark.parametrize(
    "chain", ["rouwenhorst(9, 0.9, 0.1, intercept=1)", "tauchen(41, 0.9, 0.1, intercept=1, width=4)"]
)
def test_quantecon_484_a_chain_with_an_intercept(tmp_path, chain):
    moments = f"ar: {chain}\n  x: values(ar)\n  p: stationary(ar)\n  rho: 2"
    x, p = map(loaded(tmp_path, MODEL.replace("rho: 2", moments)).parameters.get, "xp")
    close(p @ x, 10)
    close(p @ (x - 10) ** 2, 0.01 / 0.19, 0.03 if "tauchen" in chain else 1e-9)


PIECES = [
    *"()[]{}:,-^*/|\"'@#&!=<\n\t ",
    "0",
    "1e308",
    "-1",
    "inf",
    "t",
    "V[>]",
    "E_{e}",
    "max_c",
    "k",
    "Pi",
    "...",
    "{}",
    "[]",
    "log(0)",
    "ρ",
    "\0",
]


def fuzz(folder, text, seed, count):
    """Loads mutations of a model. Anything but a model or a ModelError is raised."""
    rng, tokens, outcomes = random.Random(seed), re.findall(r"\w+|\s+|.", text), set()
    for _ in range(count):
        mutated = list(tokens)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(mutated))
            mutated[at : at + rng.choice([0, 1, 1, 1, 4])] = rng.choice(
                [[], [rng.choice(PIECES)], [rng.choice(tokens)]]
            )
        try:
            with unwarned():
                outcomes.add(type(loaded(folder, "".join(mutated))))
        except dx.ModelError:
            outcomes.add(dx.ModelError)
    return outcomes


def test_every_input_ends_in_a_model_or_a_model_error(tmp_path):
    assert fuzz(tmp_path, MODEL, 0, 1500) == {dx.Model, dx.ModelError}
