"""The long run, from the folder `tests`: python -m fuzzing [COUNT [FIRST_SEED]]"""

import collections
import multiprocessing
import sys
import traceback

import conftest  # noqa: F401  (It sets XLA's flags, for quick compiling.)
import jax

from .checks import check_executors, check_rewrites, has_no_reference

# A solve by each executor takes fifty times as long as the other checks.
SOLVED_EVERY, SHARE = 200, 125


def run(seeds):
    jax.config.update("jax_enable_x64", True)
    tally = collections.Counter()
    for seed in seeds:
        try:
            in_lanes, in_loops, is_lifted = check_rewrites(seed)
            is_solved = seed % SOLVED_EVERY == 0 and check_executors(seed)
            tally.update(passed=1, in_lanes=+in_lanes, in_loops=+in_loops)
            tally.update(lifted=+is_lifted, solved=+is_solved)
        except Exception:
            if has_no_reference(seed):
                tally.update(wrong_in_jax=1)
                continue
            tally.update(failed=1)
            print(f"Seed {seed}:", *traceback.format_exc().splitlines()[-12:], sep="\n", flush=True)
    return tally


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *(10_000, 0)[len(sys.argv) - 1 :]]
    seeds, total = range(first, first + count), collections.Counter()
    # Each process is replaced often, since compiled programs use up its memory maps.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=2) as pool:
        from fuzzing.__main__ import run

        for tally in pool.imap(run, [seeds[k : k + SHARE] for k in range(0, count, SHARE)]):
            print(dict(total := total + tally), flush=True)
    sys.exit(total["failed"] > 0)
