"""Batches inside a program, over a plain `solve_batch`, on one core: python -m benchmarks.traced"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

import flowopt as fo

from .batch import batch_solver, problem_of, sample
from .timing import best_time, print_setting, print_table, use_one_core
from .workloads import WORKLOADS, Workload


def _ratios(workload: Workload) -> list[str]:
    plain, problem = batch_solver(workload), problem_of(workload)

    def one(p: Any) -> fo.Solution:
        return fo.solve(problem, workload.x0, args=(p,))

    def loss(p: Any) -> Any:
        return jnp.sum(plain(p).x ** 2)

    p, seconds = sample(workload, workload.count // 10), []
    for function in (plain, *map(jax.jit, (jax.vmap(one), plain, jax.grad(loss)))):
        least, result = best_time(functools.partial(function, p))
        assert jnp.all(result.success if isinstance(result, fo.Solution) else jnp.isfinite(result))
        seconds.append(least)
    return [workload.name, *(f"{least / seconds[0]:.1f}" for least in seconds[1:])]


if __name__ == "__main__":
    use_one_core()
    print_setting()
    header = ["workload", "`jit(vmap(solve))`", "`jit(solve_batch)`", "`jit(grad(loss))`"]
    print_table("traced.ratios", header, map(_ratios, WORKLOADS))
