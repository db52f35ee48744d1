"""Tries the seeds from FIRST up to LAST, and prints each outcome and the counts."""

import signal
import sys
import time
from collections import Counter

from random_models.trial import trial

SECONDS = 300


def out_of_time(*_):
    raise TimeoutError(f"no answer in {SECONDS} s")


signal.signal(signal.SIGALRM, out_of_time)
counts = Counter()
for seed in range(int(sys.argv[1]), int(sys.argv[2])):
    start = time.perf_counter()
    signal.alarm(SECONDS)
    try:
        problem, outcomes = trial(seed)
    except Exception as error:
        counts["TRACEBACK"] += 1
        print(seed, "TRACEBACK", repr(error)[:300], flush=True)
        continue
    for each in outcomes:
        counts[each.verdict] += 1
        facts = (
            f"{', '.join(problem.features)}; {each.form}; error {each.error:.1e}; {time.perf_counter() - start:.1f} s"
        )
        print(f"{seed} {each.verdict}: {facts} {' '.join(each.message.split())}", flush=True)
print(dict(counts))
sys.exit(bool(counts["TRACEBACK"] + counts["SILENT MISS"]))
