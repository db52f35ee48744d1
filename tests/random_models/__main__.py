"""Tries random models, and prints each outcome, the counts, the share of false alarms and the CPU time."""

import argparse
import signal
import sys
import time
from collections import Counter

from random_models.documents import as_yaml
from random_models.trial import ALL_FAMILIES_FROM, draw, forms, trial

SECONDS = 60
"""Of CPU time for one seed. That leaves room for Numba to compile, and a solve that stalls is stopped."""


def out_of_time(*_):
    raise TimeoutError("no answer in the CPU time allowed")


def run(seeds, limit):
    """Whether no seed gave a silent miss or a traceback."""
    signal.signal(signal.SIGPROF, out_of_time)
    counts, failed, alarmed, began = Counter(), [], [], time.process_time()
    for seed in seeds:
        start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, limit)
        try:
            case, outcomes = trial(seed)
        except Exception as error:
            counts["TRACEBACK"] += 1
            failed.append(seed)
            print(seed, "TRACEBACK", repr(error)[:300], flush=True)
            continue
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        for each in outcomes:
            counts[each.verdict] += 1
            failed += [seed] * (each.verdict == "SILENT MISS")
            alarmed += [seed] * each.is_false_alarm
            facts = f"{', '.join(case.features)}; {each.form}; error {each.error:.1e}"
            message = " ".join(each.message.split())
            print(f"{seed} {each.verdict}: {facts}; {time.process_time() - start:.1f} s {message}", flush=True)
    seconds = time.process_time() - began
    print(dict(counts))
    print("Silent misses and tracebacks, at seeds:", *sorted(set(failed)))
    print(f"False alarms and refusals: {len(alarmed) / counts.total():.1%} of solves, at seeds:", *sorted(set(alarmed)))
    print(f"CPU time: {seconds:.0f} s, or {seconds / len(seeds):.1f} s a seed")
    return not failed


def main():
    parser = argparse.ArgumentParser(
        "python -m random_models", description=__doc__, epilog=f"Seeds from {ALL_FAMILIES_FROM} up draw all families."
    )
    parser.add_argument("range", nargs="*", type=int, metavar="FIRST LAST", help="try these seeds, without the last")
    parser.add_argument("--seeds", nargs="+", type=int, default=[], metavar="SEED", help="try these seeds")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the most CPU time for a seed")
    parser.add_argument("--show", type=int, metavar="SEED", help="print this seed's model file, and solve nothing")
    parser.add_argument("--other", action="store_true", help="with --show, print the form in other units")
    given = parser.parse_args()
    if given.show is not None:
        _, document = forms(draw(given.show), given.show)[given.other]
        print(as_yaml(document), end="")
        return
    if len(given.range) not in (0, 2):
        parser.error("give both FIRST and LAST, or list seeds after --seeds")
    seeds = [*(range(*given.range) if given.range else ()), *given.seeds]
    if not seeds:
        parser.error("there is no seed to try")
    sys.exit(not run(seeds, given.seconds))


main()
