"""Counts what a solve asks of a GPU, on the emulator: `python -m benchmarks.launches [MODEL ...]`."""

import sys
from pathlib import Path

POINTS = {"housing_owner": 150, "housing_renting": 300, "incomplete_markets": 1000}


def main(names):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import cupy_emulator

    import ddsl_xp as dx

    if reason := cupy_emulator.missing():
        raise SystemExit(reason)
    cupy_emulator.install()
    for name in names:
        before = cupy_emulator.launches_and_waits()
        dx.solve(dx.load(name).with_settings(n=POINTS[name]), "cupy")
        launches, waits = cupy_emulator.launches_and_waits() - before
        print(f"{name}: {launches} launches, {waits} waits")


if __name__ == "__main__":
    main(sys.argv[1:] or POINTS)
