"""The long run, from the folder `tests`: python -m fuzzing [COUNT [FIRST_SEED]]"""

import collections
import faulthandler
import json
import os
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

# A solve by each executor takes fifty times as long as the other checks.
SOLVED_EVERY = 200
# A whole solve on degenerate data, with its derivative. The count is prime, so all families occur.
DEGENERATE_EVERY = 11
# Each process is replaced often, since compiled programs use up its memory maps.
SHARE = 250


def check(seeds):
    """Print a line for each seed."""
    import conftest  # noqa: F401  (It sets XLA's flags, for quick compiling.)
    import jax

    from .checks import check_executors, check_rewrites, has_no_reference
    from .degenerate import check_degenerate

    jax.config.update("jax_enable_x64", True)
    faulthandler.enable()
    for seed in seeds:
        try:
            found = dict(zip(("in_lanes", "in_loops", "lifted"), check_rewrites(seed), strict=True))
            found |= {"passed": 1, "solved": seed % SOLVED_EVERY == 0 and check_executors(seed)}
        except Exception:
            failure = traceback.format_exc().splitlines()[-12:]
            found = {"wrong_in_jax": 1} if has_no_reference(seed) else {"failed": 1, "why": failure}
        try:
            if seed % DEGENERATE_EVERY == 0:
                found[f"degenerate, {check_degenerate(seed)}"] = 1
        except Exception:
            found = {"failed": 1, "why": traceback.format_exc().splitlines()[-12:]}
        print(json.dumps(found), flush=True)


def in_processes(seeds):
    """A new one goes on after a seed that has crashed the last."""
    tally = collections.Counter()
    while seeds:
        program = f"from fuzzing.__main__ import check; check({seeds})"
        done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
        results = [*map(json.loads, done.stdout.splitlines())]
        if len(results) < len(seeds):
            is_xlas = "in backend_compile" in done.stderr
            why = done.stderr.splitlines()[:12]
            results.append({"crashed_xla": 1} if is_xlas else {"failed": 1, "why": why})
        for seed, found in zip(seeds, results, strict=False):
            if not found.get("passed"):
                print(f"Seed {seed}: {next(iter(found))}", *found.pop("why", ()), sep="\n")
            tally.update(found)
        seeds = seeds[len(results) :]
    return tally


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *(10_000, 0)[len(sys.argv) - 1 :]]
    seeds, total = range(first, first + count), collections.Counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for tally in pool.map(in_processes, [seeds[k : k + SHARE] for k in range(0, count, SHARE)]):
            print(dict(total := total + tally), flush=True)
    sys.exit(total["failed"] > 0)
