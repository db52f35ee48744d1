"""Results as labelled arrays, tables and HTML."""

import pandas
from writing import close

import ddsl_xp as dx
from ddsl_xp.analysis.doctor import small
from ddsl_xp.results.exports import write_table


def test_names_stay_text(tmp_path):
    write_table(pandas.DataFrame({"=A1": ["@x", "fine"], "n": [-1, 2]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["'=A1,n", "'@x,-1", "fine,2"]
    (tmp_path / "model.yaml").write_text("base: job_search\nname: <script>")
    assert "&lt;script&gt;" in dx.solve(dx.load(tmp_path))._repr_html_()


def test_labelled_results(solve):
    solution = solve(small("housing_renting"))
    table = solution.to_xarray("owner_cons", t=None, w_oc=[1.0, 2.0])
    close(
        table.c.sel(t=1, w_oc=2.0, H_nxt=2.5, y_o=1).values,
        solution.policy("owner_cons", "c", 1)(w_oc=2.0, H_nxt=2.5, y_o=1),
    )
    population = dx.push_forward(solution, {"a": 0.5, "H": 0.0, "y_pre": 1})[2]
    mass = population.to_xarray("tenure_choice")
    close((mass * mass.a).sum().values, population.mean("tenure_choice", "a"))
    assert "tenure_choice 1," in repr(population)
