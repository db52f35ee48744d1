"""What `ddsl-xp plot` opens, and what it refuses."""

import pytest
from click.testing import CliRunner

import ddsl_xp as dx
from ddsl_xp.cli import main


@pytest.mark.parametrize("command", ["show", "plot --kind stages --out x.png"])
def test_a_saved_solution_cannot_be_changed(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dx.solve(dx.load("job_search")).save("saved.ddsl")
    assert CliRunner().invoke(main, f"{command} saved.ddsl").exit_code == 0
    refused = CliRunner().invoke(main, f"{command} saved.ddsl --set beta=0.9")
    assert refused.exit_code == 2 and "--set cannot change a saved solution" in refused.output


def test_a_picture_of_a_population_holds_no_state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused = CliRunner().invoke(main, "plot job_search --kind distribution --at offer=3 --out x.png")
    assert refused.exit_code == 2 and "takes no --at" in refused.output
