"""Requests have one key if they compute the same, whatever their names, and else they differ."""

import collections
import contextlib
import os
import shutil
from collections import namedtuple
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flowopt as fo
from flowopt._cache import Entry, environment
from flowopt._cache.key import RequestKey
from flowopt._cache.names import Uncacheable
from flowopt._compiler import Target
from flowopt._drivers.solve import read_request
from flowopt._model.model import read_start


def request(problem=None, x0=(1.0, 2.0), flow=None, stepping=None, args=(), **options):
    problem = problem or (lambda x, *args: x @ x)
    if callable(problem):
        problem = fo.Problem(problem, ineq=lambda x, *args: 1 - jax.tree.leaves(x)[0].sum())
    given = {"tol": None, "t1": None, "max_steps": None, "save": False, "warm_start": None}
    return read_request(problem, read_start(x0), flow, stepping, args, **given | options)


def key(*arguments, **options):
    return RequestKey(request(*arguments, **options), contextlib.nullcontext).digest.hexdigest()


def with_jvp(k, order=1):
    """The sine, with a derivative of this order that is k times too large."""
    function = jax.custom_jvp(jnp.sin)
    slope = (lambda x: k * jnp.cos(x)) if order == 1 else with_jvp(k, order - 1)
    function.defjvp(lambda p, t: (function(*p), slope(*p) * t[0]))
    return function


def with_vjp(k):
    function = jax.custom_vjp(jnp.sin)
    function.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (k * jnp.cos(x) * g,))
    return function


def with_cases(k):
    """A product whose rule is wrong by k only if the second factor is constant."""
    function = jax.custom_jvp(jnp.multiply)

    def rule(p, t):
        is_still = isinstance(t[1], jax.custom_derivatives.SymbolicZero)
        return p[0] * p[1], k * t[0] * p[1] if is_still else t[1] * p[0]

    function.defjvp(rule, symbolic_zeros=True)
    return function


def users_flow(merit=1, rate=1, kept="g", reads="g"):
    class Mine(fo.Flow):
        weight: float

        def initial(self, f, g, h):
            return {"y": {"g": f, "other": 2 * f}[kept]}

        def rates(self, f, g, h, p):
            return {"y": rate * f}

        def merit(self, f, g, h, p):
            return merit * self.weight * (p["y"] if reads == "g" else f)

    return Mine(2.0)


def users_field(k=1, is_exact=True, name="y"):
    class Mine(fo.FieldFlow):
        exact = is_exact

        def start(self, at):
            return {name: at.h}

        def velocity(self, t, at, state):
            return -k * at.gradient, {}

    return Mine()


class WithScheduleField(fo.Flow):
    schedule: Callable

    def merit(self, f, g, h, p):
        return f + p["tau"] * h @ h


class Schedule(eqx.Module):
    rate: float
    power: int

    def __call__(self, t):
        return 1 + self.rate * t**self.power


def exterior(**options):
    return {"flow": fo.ExteriorFlow(**options)}


def named(fields):
    start = collections.namedtuple("Point", fields)(np.ones(2), np.ones(2))
    return {"problem": lambda x: x[0] @ x[1], "x0": start}


big = np.linspace(0, 1, 5000)
# Each makes other arguments of `request` for 1 and for 2, out of new functions and classes.
CHANGES = {
    "a literal's last bit": lambda k: {"problem": lambda x: (1 + k * 2.0**-52) * x @ x},
    "one entry of a long constant": lambda k: {
        "problem": lambda x: x[0] * jnp.sum(x[1] * np.where(np.arange(5000) == 2500, k, big))
    },
    "a constant inside jit": lambda k: {"problem": jax.jit(lambda x: x @ jnp.array([1.0, k]))},
    "an operation": lambda k: {"problem": lambda x: (jnp.sin, jnp.cos)[k - 1](x).sum()},
    "the order of operands": lambda k: {"problem": lambda x: jnp.subtract(*x[:: 3 - 2 * k])},
    "a loop's length": lambda k: {
        "problem": lambda x: jax.lax.fori_loop(0, k, lambda _, y: jnp.sin(y), x)[0]
    },
    "a branch": lambda k: {
        "problem": lambda x: jax.lax.cond(x[0] > 0, jnp.sum, lambda x: k * x[0], x)
    },
    "an index": lambda k: {"problem": lambda x: x.at[np.array([k - 1])].add(1.0) @ x},
    "a forward rule": lambda k: {"problem": lambda x: with_jvp(k)(x).sum()},
    "a rule for the third derivative": lambda k: {"problem": lambda x: with_jvp(k, 3)(x).sum()},
    "a backward rule": lambda k: {"problem": lambda x: with_vjp(k)(x).sum()},
    "one case of a rule": lambda k: {"problem": lambda x: with_cases(k)(x[0], x[1])},
    "a library's function with a rule": lambda k: {"problem": lambda x: jax.nn.softplus(k * x[0])},
    "the sense": lambda k: {"problem": fo.Problem(jnp.sum, maximize=k == 1)},
    "the side of a bound": lambda k: {
        "problem": fo.Problem(jnp.sum, bounds=(0, None)[:: 3 - 2 * k])
    },
    "the size": lambda k: {"x0": np.ones(k)},
    "the dtype": lambda k: {"x0": np.ones(2, f"f{4 * k}")},
    "the names of the variables": lambda k: named(("a b", "b a")[k - 1]),
    "a string in args": lambda k: {"problem": lambda x, s: len(s) * x[0], "args": ("a" * k,)},
    "max_steps": lambda k: {"max_steps": k},
    "save": lambda k: {"save": k == 1},
    "a final time": lambda k: exterior() | {"t1": (None, 1.0)[k - 1]},
    "the flow": lambda k: {"flow": (fo.ExteriorFlow, fo.MaxMinFlow)[k - 1]()},
    "a flow's option": lambda k: {"flow": fo.AcceleratedFlow(restart=k == 1)},
    "a static exponent": lambda k: exterior(penalty=fo.penalties.Power(k + 1)),
    "a penalty": lambda k: exterior(penalty=lambda y: k * y**2),
    "a penalty's rule": lambda k: exterior(penalty=with_jvp(k)),
    "a schedule": lambda k: exterior(tau=lambda t: k + t),
    "a capped schedule": lambda k: exterior(tau=fo.schedules.Capped(lambda t: k + t, 9.0)),
    "a schedule's field": lambda k: exterior(tau=Schedule(1.0, k)),
    "G": lambda k: {"flow": fo.MorrisonFlow(0.0, G=lambda g, h: k * h @ h)},
    "step sizes": lambda k: exterior() | {"stepping": fo.Euler(lambda s: 0.1 / (k + s))},
    "a table of steps": lambda k: (
        exterior() | {"stepping": fo.Euler(lambda s: jnp.array([0.1, k])[s])}
    ),
    "the stages' tolerance": lambda k: (
        exterior() | {"stepping": fo.Staged(tolerance=lambda stage: 0.1 ** (k + stage))}
    ),
    "the integrator": lambda k: (
        exterior() | {"stepping": fo.Adaptive((diffrax.Tsit5, diffrax.Dopri5)[k - 1]())}
    ),
    "an event": lambda k: exterior() | {"events": {"a": lambda t, x: x[0] - k}},
    "an event's name": lambda k: exterior() | {"events": {"a" * k: lambda t, x: x[0]}},
    "an event's option": lambda k: (
        exterior() | {"events": {"a": fo.Event(lambda t, x: x[0], terminal=k)}}
    ),
    "a constraint's numeric key": lambda k: {
        "problem": fo.Problem(jnp.sum, ineq=lambda x: {k / 4: x[0]})
    },
    "the names in a tuple of constraints": lambda k: {
        "problem": fo.Problem(jnp.sum, ineq=lambda x: namedtuple("T", ("a b", "b a")[k - 1])(*x))
    },
    "a loss": lambda k: {
        "problem": fo.Problem(fo.LeastSquares(jnp.sin, ("huber", "cauchy")[k - 1]))
    },
    "a user's merit": lambda k: {"flow": users_flow(merit=k)},
    "a user's rates": lambda k: {"flow": users_flow(rate=k)},
    "a user's start": lambda k: {"flow": users_flow(kept=("g", "other")[k - 1])},
    "a parameter in place of its first value": lambda k: {"flow": users_flow(reads="gf"[k - 1])},
    "a field in place of a method": lambda k: {"flow": WithScheduleField(lambda t: {"tau": k * t})},
    "a user's field": lambda k: {"flow": users_field(k)},
    "a user's trait": lambda k: {"flow": users_field(is_exact=k == 1)},
    "the name of a user's state": lambda k: {"flow": users_field(name="y" * k)},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_gives_another_key_and_new_objects_do_not(change):
    first, again, other = (key(**CHANGES[change](k)) for k in (1, 1, 2))
    assert first == again != other


def test_the_values_of_inputs_and_the_names_of_functions_are_no_part_of_the_key():
    def objective(x, a):
        return a * x @ x

    def with_values(v, function):
        problem = fo.Problem(jax.jit(function), bounds=(-v, np.full(2, v)))
        return key(problem, [v, v], fo.ExteriorFlow(Schedule(v, 1)), args=(v,), tol=v, t1=v)

    assert with_values(1.0, objective) == with_values(2.0, lambda y, b: b * y @ y)


def test_a_custom_rule_is_traced_only_when_a_file_may_be_its_own(monkeypatch, tmp_path):
    monkeypatch.setenv("FLOWOPT_CACHE", str(tmp_path))
    requests = [request(**CHANGES["a backward rule"](k)) for k in (1, 1, 2)]
    entries = [Entry(each, "a use") for each in requests]
    assert entries[0].load(requests[0], None) is None and not entries[0]._key
    entries[0].save(None, None)
    assert all(
        entry.load(each, None) is None for entry, each in zip(entries, requests, strict=True)
    )
    first, again, other = (entry._file_name((None, ())) for entry in entries)
    assert first == again != other
    # Nor is a flow compiled whole in each process, if the first found nothing to store.
    assert not entries[1].may_be_saved(None) and Entry(request(), "a use").may_be_saved(None)


def test_what_cannot_be_described_has_no_key():
    class Private(fo.ExteriorFlow):
        def _admits(self, model, x, p):
            return x[0] > 0

    class Capped(fo.schedules.Capped):
        pass

    class Integrator(diffrax.Tsit5):
        pass

    def calls_back(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    def prints(x):
        jax.debug.print("{}", x)
        return x @ x

    for options in [
        {"problem": calls_back},
        {"problem": prints},
        {"flow": Private()},
        exterior(tau=Capped(jnp.exp, 2.0)),
        exterior() | {"stepping": fo.Adaptive(Integrator())},
        exterior() | {"stepping": fo.Stochastic(0.1, sample=lambda key: ())},
    ]:
        with pytest.raises(Uncacheable):
            key(**options)


def test_a_version_a_setting_the_source_or_the_processor_gives_another_file(monkeypatch, tmp_path):
    def name(target=None):
        return Entry(request(x0=np.ones(2, "f4")), "a use")._file_name((target, ()))

    monkeypatch.setenv("FLOWOPT_CACHE", str(tmp_path))
    names = [name(), name(Target("another")), name(Target("another", "+feature"))]
    assert name() == names[0]
    with jax.numpy_rank_promotion("warn"):
        names.append(name())
    for module in (jax, np, eqx, diffrax):
        monkeypatch.setattr(module, "__version__", "0")
        names.append(name())
    monkeypatch.setattr(environment.bindings(), "llvm_version_info", (99, 0, 0))
    names.append(name())
    copy = shutil.copytree(os.path.join(environment._PACKAGE, "_newton"), tmp_path / "source")
    monkeypatch.setattr(environment, "_PACKAGE", str(copy))
    monkeypatch.setattr(environment, "_source_digest", environment._source_digest.__wrapped__)
    names.append(name())
    (copy / "step.py").write_text("")
    # The code that is running is not the code on disk.
    assert not Entry(request(), "a use").is_cacheable
    os.utime(copy / "step.py", (0, 0))
    names.append(name())
    assert len(set(names)) == len(names)
