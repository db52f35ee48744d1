"""The examples, and the code in the manual."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot
import numpy as np
import pytest
from writing import close, unwarned

import ddsl_xp as dx
import ddsl_xp.nn

ROOT = Path(__file__).parents[1]
API = (ROOT / "docs/api.md").read_text("utf-8")
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    """A block that starts with `# file: NAME` is saved first. A line's `# ≈ x` is checked to its digits."""
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {"close": close}
    for name, body in re.findall(r"```(?:yaml|text)\n# file: (\S+)\n(.*?)```", text, re.S):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(body, "utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        checked = re.sub(
            r"^(.+?)  +# ≈ (-?\d+\.(\d+))$", lambda x: f"close({x[1]}, {x[2]}, 0, 0.6e-{len(x[3])})", code, flags=re.M
        )
        exec(checked, names)


def public_functions():
    for owner in (dx, dx.plot, ddsl_xp.nn):
        for found in (getattr(owner, name) for name in owner.__all__):
            if inspect.isfunction(found):
                yield found
            elif inspect.isclass(found):
                row = re.search(rf"^\| `(ddsl_xp.nn.)?{found.__name__}` \|(.*)", API, re.M)
                names = re.findall(r"`(\w+)", row[2]) if row else []
                yield from (x for name in names if inspect.isfunction(x := getattr(found, name, None)))


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda function: function.__qualname__)
def test_a_docstring_names_every_argument_and_its_example_runs(function, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert all(re.search(rf"^    \**{name}: ", text, re.M) for name in signature.parameters if name != "self")
    assert "Returns:" in text or signature.return_annotation == "None"
    failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {"dx": dx}, "", None, 0))
    matplotlib.pyplot.close("all")
    assert tried and not failed


def test_the_gallery_is_that_of_the_bundled_models():
    assert runpy.run_path(str(ROOT / "docs/gallery.py"))["gallery"]() == (ROOT / "docs/gallery.md").read_text("utf-8")


def example(name):
    with unwarned():
        return runpy.run_path(str(ROOT / "examples" / name))


def test_estimation_recovers_the_truth():
    found = example("estimate.py")
    gaps = np.abs(found["estimate"].numpy() - list(found["TRUTH"].values()))
    assert (gaps < 4 * found["errors"].numpy()).all() and (gaps < [0.005, 0.15]).all()


def test_the_network_learns_the_profile():
    found = example("income_network.py")
    close(found["learnt"], found["truth"], atol=0.03)


def test_the_economy_agrees_with_sequence_jacobian():
    from scipy.optimize import brentq
    from sequence_jacobian.hetblocks.hh_sim import hh_extended

    found = example("krusell_smith.py")
    numbers = dict(min_a=0, max_a=200, n_a=1000, rho_e=0.9, sd_e=0.5, n_e=7, w=1.0, beta=0.96, eis=1.0)
    r = brentq(lambda r: hh_extended.steady_state({**numbers, "r": r})["A"] - found["capital"](r), 0, 0.038, xtol=1e-8)
    close(found["r"], r, 1e-3)
    close(found["economy"].population.mean("household", "a"), found["capital"](r), 1e-3)
    path = dx.transition(
        found["economy"].solution,
        {"r": found["r"] + found["response"]["r"] / 100, "wage": 1 + found["response"]["wage"] / 100},
        periods=10,
    )
    close(
        [100 * (each.mean("household", "a") - found["capital"](found["r"])) for each in path],
        found["response"]["K"][:10],
        2e-2,
    )
