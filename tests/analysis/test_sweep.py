"""Sweeps that fail, resume and run on a cluster."""

import json
import os

import numpy as np
import pytest
from writing import ASSETS, close

import ddsl_xp as dx


def test_a_sweep_records_failures_and_resumes(tmp_path, markets):
    grid, out, seen = {"beta": [0.8, 1.5, 0.85, 0.9]}, tmp_path / "results.jsonl", []

    def assets(population, parameters):
        seen.append(parameters["beta"])
        if seen == [0.8, 0.85]:
            raise KeyboardInterrupt
        return population.mean(*ASSETS)

    with pytest.raises(KeyboardInterrupt):
        dx.sweep(markets, grid, {"own": assets, "named": "mean(household, a)"}, out=out)
    out.write_text(out.read_text() + '{"index": 2, "stat')
    frame = dx.sweep(markets, grid, {"own": assets, "named": "mean(household, a)"}, out=out)
    assert seen == [0.8, 0.85, 0.85, 0.9]
    assert "outside its domain" in frame.error[1] and frame.own.count() == 3
    close(frame.named[3], dx.stationary(dx.solve(markets.with_parameters(beta=0.9))).mean(*ASSETS), 1e-6)
    with pytest.raises(dx.ModelError, match="this sweep"):
        dx.sweep(markets, {"beta": [0.7]}, ["mean(household, a)"], out=out)


def test_a_cluster_loses_and_doubles_nothing_when_a_worker_dies(tmp_path, markets):
    from distributed import LocalCluster

    grid, out, marker = {"beta": np.linspace(0.8, 0.9, 8)}, tmp_path / "results.jsonl", tmp_path / "died"

    def assets(population, parameters):
        if parameters["beta"] > 0.85 and not marker.exists():
            marker.touch()
            os._exit(1)
        return population.mean("household", "a")

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        frame = dx.sweep(markets, grid, {"a": assets}, out=out, client=cluster.scheduler_address, chunk=2)
    assert marker.exists()
    assert sorted(json.loads(line)["index"] for line in out.read_text().splitlines()[1:]) == list(range(8))
    close(frame.a.to_numpy(), dx.sweep(markets, grid, {"a": "mean(household, a)"}).a.to_numpy(), 1e-5)


def test_rows_on_the_threads_of_one_worker_keep_their_own_warnings():
    from distributed import LocalCluster

    model, sets = dx.load("retirement").with_settings(n=60, T=6), [{"a_max": x} for x in [30.0, 500.0] * 4]
    options = {"initial": {"a": 60.0}, "compiled": False, "verify": False, "chunk": 1}
    here = dx.sweep(model, sets, ["mass(work_cons)@5"], **options)["warnings"]
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None) as cluster:
        there = dx.sweep(model, sets, ["mass(work_cons)@5"], client=cluster, **options)["warnings"]
    assert list(there) == list(here) and list(map(bool, here)) == [True, False] * 4
