"""The command line."""

import os
import subprocess
import sys
from pathlib import Path

import pandas
import pytest
from click.testing import CliRunner

from ddsl_xp.cli import main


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
    for kind in (
        "policy",
        "value",
        "choices",
        "probabilities",
        "distribution",
        "lorenz",
        "profile",
        "envelope",
        "stages",
    ):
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


def test_tables_have_the_format_of_their_suffix(run):
    model = "retirement_logit --set n=50 --set T=3 --initial a=60"
    for suffix, read in (("xlsx", pandas.read_excel), ("dta", pandas.read_stata), ("json", pandas.read_json)):
        run(f"simulate {model} --agents 4 --labels --out panel.{suffix}")
        frame = read(f"panel.{suffix}")
        assert len(frame) == 12 and frame.filter(regex="decision.d$").iloc[0, 0] in ("work", "retire")
    run(f"stats {model} --stat mean(*,log(c)) --stat mass(work_cons) --out table.tsv")
    assert pandas.read_csv("table.tsv", sep="\t").shape == (3, 3)
    assert "cannot write .png" in run(f"simulate {model} --out panel.png", 2)
    assert "V = max_{d}" in run("show retirement_logit")


def test_a_period_is_obeyed_or_refused(run):
    model = "life_cycle --set working_years=2 --set retired_years=1 --set n=30"
    assert "period 1:" in run(f"solve {model} -t 1") and "no period 3" in run(f"solve {model} -t 3", 1)
    assert "takes no -t" in run(f"plot {model} --kind profile --initial k=1 -t 1 --out x.png", 2)
    for t in (0, 2):
        run(f"plot {model} --kind stages -t {t} --out {t}.png")
    assert Path("0.png").read_bytes() != Path("2.png").read_bytes()


def test_a_sweep_that_fails_throughout_says_why(run):
    assert "is outside its domain" in run("sweep buffer_stock --grid beta=2,3 --stat mean(household,a)", 1)


def test_output_that_cannot_encode_a_name_escapes_it(tmp_path):
    (tmp_path / "model.yaml").write_text("base: job_search\ndescription: β\nname: β", encoding="utf-8")
    words, env = [sys.executable, "-m", "ddsl_xp", "solve", tmp_path], {**os.environ, "PYTHONIOENCODING": "cp1252"}
    assert subprocess.check_output(words, env=env).startswith(b"Solution of \\u03b2")


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (',name,beta,\n0,base,95%,\n1,"third",1/3 + 0.6,', "0.933333"),
        ('beta,a_max\n0.95,"1,000"', "sets.csv:2: the comma in 1,000"),
        ("beta,beta\n0.9,0.95", "two columns are called `beta`"),
        ("beta,rho\n0.9,2\n\n,4", "sets.csv:4: an empty cell"),
        ("bta\n0.9", "did you mean `beta`"),
    ],
)
def test_a_sweep_reads_its_table_as_a_model_does(tmp_path, table, said):
    (tmp_path / "sets.csv").write_text(table)
    words = ["sweep", "buffer_stock", "--table", str(tmp_path / "sets.csv"), "--stat", "mean(household, a)"]
    assert said in CliRunner().invoke(main, words).output


def test_accuracy_is_measured_or_met(run):
    small = "consumption_savings --set n=12"
    measured = run(f"solve {small} --out rough.ddsl --accuracy")
    assert "23 points for 12" in measured and "refine:" not in measured
    assert "23 points for 12" in run("solve rough.ddsl --accuracy")
    assert run(f"solve {small} --accuracy 1e-3").count("a: {density: ") == 1
    assert "a: {density: " in run(f"stats {small} --accuracy 1e-3")
    assert "cannot change a saved solution" in run("solve rough.ddsl --accuracy 1e-2", 2)
    assert "not in the range" in run(f"solve {small} --accuracy 5", 2)
    assert "needs a number" in run(f"sweep {small} --grid beta=0.9 --stat mean(consumption,c) --accuracy", 2)
