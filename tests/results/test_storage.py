"""Saved solutions."""

import json
import pickle
import zipfile
from pathlib import Path

import pytest
from writing import close, unwarned

import ddsl_xp as dx
from ddsl_xp.analysis.doctor import small
from ddsl_xp.results.atomic import replacing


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
    close(dx.solve(solution.model, verify=False).value("work_cons")(w=30.0), solution.value("work_cons")(w=30.0))


def test_format_2_keeps_the_axis_along_which_its_tables_were_made():
    solution = dx.load_solution(Path(__file__).parent / "data/format_2.ddsl")
    close(solution.value("home")(p=1.0, x=4.0), -((1 + 0.96**0.5) ** 2) / 4, 2e-3)
    close(dx.solve(solution.model).value("home")(p=1.0, x=0.1), -((1 + 0.96**0.5) ** 2) / 0.1, 2e-3)


def test_truncated_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "saved.ddsl"
    path.write_bytes((Path(__file__).parent / "data/format_1.ddsl").read_bytes()[:-100])
    with pytest.raises(dx.ModelError, match="truncated"):
        dx.load_solution(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "ddsl-xp solution", "version": 4}))
    with pytest.raises(dx.ModelError, match="version 4.*upgrade"):
        dx.load_solution(path)


def test_an_interruption_leaves_the_earlier_file_whole(tmp_path):
    (tmp_path / "out").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_solution_can_be_pickled(solve):
    solution = solve(dx.load("retirement").with_settings(T=3, n=200))
    copy = pickle.loads(pickle.dumps(solution))
    assert (copy.backend, copy.verification) == (solution.backend, solution.verification)
    close(copy.policy("work_cons", "c")(w=[5.0, 50.0]), solution.policy("work_cons", "c")(w=[5.0, 50.0]), 0)


def test_a_saved_solution_does_not_say_where_its_files_were(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "beta.yaml").write_text("0.9")
    (tmp_path / "mine/model.yaml").write_text("base: job_search\ncalibration:\n  beta: !include ../beta.yaml")
    dx.solve(dx.load(tmp_path / "mine")).save(tmp_path / "saved.ddsl")
    files = json.loads(zipfile.ZipFile(tmp_path / "saved.ddsl").read("manifest.json"))["model"]["files"]
    assert all(path.startswith(("/library/", f"/model/{tmp_path.name}/")) for path in files)
    assert dx.load_solution(tmp_path / "saved.ddsl").model.parameters["beta"] == 0.9
