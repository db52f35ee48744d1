"""Saved solutions, labelled results and the command line."""

import json
import zipfile
from pathlib import Path

import pandas
import pytest
from click.testing import CliRunner
from writing import close, unwarned

import ddsl_xp as dx
from ddsl_xp.analysis.doctor import small
from ddsl_xp.cli import main
from ddsl_xp.results.atomic import replacing
from ddsl_xp.results.labelled import write_csv


@pytest.mark.parametrize(
    ("name", "options"),
    [("durables", {"keep": [0]}), ("job_search", {}), ("housing_renting", {"batch": {"beta": [0.9, 0.95]}})],
)
def test_a_saved_solution_opens_on_another_backend(tmp_path, on_backend, name, options):
    solution = dx.solve(small(name), **options)
    solution.save(tmp_path / "saved.ddsl")
    opened = dx.load_solution(tmp_path / "saved.ddsl", **on_backend)
    assert opened.model.settings == solution.model.settings
    with unwarned():
        for stage in solution.model.stages[:2]:
            close(opened.to_xarray(stage).V.values, solution.to_xarray(stage).V.values, 1e-9)


def test_format_1_stays_readable():
    solution = dx.load_solution(Path(__file__).parent / "data/format_1.ddsl")
    close(solution.policy("retire_cons", "c")(w_ret=10.0), 10 / (1 + 0.9 + 0.81))
    close(dx.solve(solution.model).value("work_cons")(w=30.0), solution.value("work_cons")(w=30.0))


def test_truncated_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "saved.ddsl"
    path.write_bytes((Path(__file__).parent / "data/format_1.ddsl").read_bytes()[:-100])
    with pytest.raises(dx.ModelError, match="truncated"):
        dx.load_solution(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "ddsl-xp solution", "version": 2}))
    with pytest.raises(dx.ModelError, match="version 2.*upgrade"):
        dx.load_solution(path)


def test_an_interruption_leaves_the_earlier_file_whole(tmp_path):
    (tmp_path / "out").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_names_stay_text(tmp_path):
    write_csv(pandas.DataFrame({"=A1": ["@x", "fine"], "n": [-1, 2]}), tmp_path / "out.csv")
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


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run


def test_a_session_on_the_command_line(run):
    assert "housing_renting" in run("list")
    run("new retirement_logit mine")
    stage = Path("mine/stages/work_cons.yaml")
    stage.write_text(stage.read_text().replace("+ y", "+ 2*y"))
    assert "work_cons: EGM" in run("check mine")
    assert "Euler errors of work_cons" in run("solve mine --set n=50 --set T=3 --out saved.ddsl")
    run("simulate saved.ddsl --initial a=0 --agents 7 --out panel.csv")
    assert pandas.read_csv("panel.csv")["work_cons.w"][:7].tolist() == [40] * 7
    run("solve saved.ddsl --out policies.csv")
    assert set(pandas.read_csv("policies.csv").stage) == {"labour_mkt_decision", "work_cons", "retire_cons"}
    for kind in ("policy", "choices", "distribution", "profile", "envelope", "stages"):
        run(f"plot saved.ddsl --kind {kind} --initial a=5 --out {kind}.png")
        assert Path(f"{kind}.png").read_bytes().startswith(b"\x89PNG")
    run(
        "sweep mine --set n=50 --set T=3 --grid beta=0.9,0.95 --stat mean(work_cons,b)@0 --initial a=30 --out sweep.csv"
    )
    assert pandas.read_csv("sweep.csv")["mean(work_cons,b)@0"].diff()[1] > 0
    assert "agrees" in run("doctor job_search")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve retirment", "did you mean `retirement`"),
        ("solve retirement --set bta=1", "did you mean `beta`"),
        ("solve retirement --set beta=2", "outside its domain"),
        ("solve retirement --device cuda", "no device"),
        ("simulate job_search --initial x=1", "not a state"),
    ],
)
def test_mistakes_get_one_line(run, command, message):
    output = run(command, 1)
    assert message in output and len(output.splitlines()) == 1
