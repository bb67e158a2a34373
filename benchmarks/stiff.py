"""The default stiff solver beside its peers, at equal error: python -m benchmarks.stiff

Each solver runs at a range of tolerances, and is credited with its fastest run whose trajectory is
within the target of a reference at 40 times.
"""

from collections.abc import Callable
from typing import Any

import casadi
import diffrax
import jax
import numpy as np
import optimistix
import scipy.integrate

import flowopt as fo

from .peers import buffered
from .timing import best_time, format_power, print_setting, print_table

jax.config.update("jax_enable_x64", True)

EXAMPLE = fo.examples.rosen_suzuki
T = 1e3
FLOWS = {
    "exterior": (fo.ExteriorFlow(tau=fo.schedules.Exponential()), np.linspace(0.45, 18, 40)),
    "max-min": (fo.MaxMinFlow(T=T), np.geomspace(0.1, 1e7, 40)),
    "projected": (fo.ProjectedFlow(tau=fo.schedules.Exponential()), np.linspace(0.45, 18, 40)),
}
TOLERANCES = 10.0 ** -np.arange(2, 10.5, 0.5)
TARGETS = 1e-4, 1e-6
Runner = Callable[[float], Any]


def with_flowopt(flow: Any, times: np.ndarray) -> Runner:
    steppings = {rtol: fo.Adaptive(rtol=float(rtol)) for rtol in TOLERANCES}

    def run(rtol: float) -> Any:
        return fo.solve(
            EXAMPLE.problem, EXAMPLE.x0, flow, steppings[rtol], save=times, compile=True
        ).trajectory.x

    return run


def with_diffrax(flow: Any, times: np.ndarray, solver: Any) -> Runner:
    term = diffrax.ODETerm(flow.field(EXAMPLE.problem, EXAMPLE.x0))
    start = flow.init(EXAMPLE.problem, EXAMPLE.x0)

    @jax.jit
    def run(rtol: float) -> Any:
        solution = diffrax.diffeqsolve(
            term, solver, 0.0, times[-1], 1e-3, start,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 100),
            adjoint=diffrax.ForwardMode(), max_steps=20_000, throw=False,
        )  # fmt: skip
        return jax.tree.leaves(solution.ys)[0]

    return run


def with_scipy(name: str, times: np.ndarray, method: str) -> Runner:
    """The field is written anew in CasADi, whose compiled calls cost less than NumPy's."""
    t, x, tau = casadi.SX.sym("t"), casadi.SX.sym("x", 4), casadi.SX.sym("tau")
    squares = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    slopes = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    values = casadi.mtimes(squares, x**2) + casadi.mtimes(slopes, x) - np.array([0, 8, 10, 5])
    f, h = values[0], values[1:]
    penalty = casadi.sumsqr(casadi.fmax(h, 0)) / 2
    state, field = {
        "exterior": (x, -casadi.gradient(f + casadi.exp(t) * penalty, x)),
        "projected": (x, -casadi.gradient(f - casadi.sum1(1 / h) / casadi.exp(t), x)),
        "max-min": (
            casadi.vertcat(x, tau),
            casadi.vertcat(-casadi.gradient(f + tau * penalty, x), penalty * (T - tau)),
        ),
    }[name]
    size = state.numel()
    now, y = np.zeros(1), np.zeros(size)

    def function(expression: Any, shape: tuple[int, ...]) -> Callable[..., np.ndarray]:
        evaluate = buffered([(t, now), (state, y)], expression, shape)

        def call(time: float, value: np.ndarray) -> np.ndarray:
            now[0], y[:] = time, value
            return evaluate()

        return call

    rhs, jacobian = function(field, (size,)), function(casadi.jacobian(field, state), (size, size))

    def run(rtol: float) -> Any:
        options: dict[str, Any] = {"rtol": rtol, "atol": rtol / 100}
        if method == "odeint":
            options |= {"Dfun": jacobian, "tfirst": True, "mxstep": 5000, "full_output": True}
            ys, info = scipy.integrate.odeint(rhs, np.zeros(size), [0, *times], **options)
            return ys[1:, :4] if "successful" in info["message"] else None
        solver = getattr(scipy.integrate, method)(
            rhs, 0, np.zeros(size), times[-1], jac=jacobian, **options
        )
        points: list[np.ndarray] = []
        # Stepping by hand, as `solve_ivp` does, lets a run that chatters be given up.
        while solver.status == "running" and solver.nfev < 20_000:
            solver.step()
            if len(points) < len(times) and solver.t >= times[len(points)]:
                due = times[len(points) : np.searchsorted(times, solver.t, side="right")]
                points.extend(solver.dense_output()(due).T[:, :4])
        return np.array(points)

    return run


def fastest(run: Runner, reference: np.ndarray) -> list[float]:
    """The least time at which each target is met."""
    best = [np.inf] * len(TARGETS)
    for rtol in TOLERANCES:
        x = run(float(rtol))
        error = np.abs(x - reference).max() if np.shape(x) == reference.shape else np.inf
        if error <= TARGETS[0]:
            seconds, _ = best_time(lambda rtol=rtol: run(float(rtol)), repeats=5)
            best = [
                min(b, seconds) if error <= t else b for b, t in zip(best, TARGETS, strict=True)
            ]
    return best


def main() -> None:
    print_setting()
    newton = diffrax.with_stepsize_controller_tols(optimistix.Newton)()
    rows = []
    for name, (flow, times) in FLOWS.items():
        reference = with_scipy(name, times, "odeint")(1e-13)
        ours = fastest(with_flowopt(flow, times), reference)
        kvaerno = (diffrax.Kvaerno5(), diffrax.Kvaerno5(root_finder=newton))
        peers = [
            np.min([fastest(with_diffrax(flow, times, s), reference) for s in kvaerno], axis=0)
        ]
        peers += [
            fastest(with_scipy(name, times, m), reference) for m in ("LSODA", "odeint", "Radau")
        ]
        for index, target in enumerate(TARGETS):
            ratios = (f"{peer[index] / ours[index]:.1f}" for peer in peers)
            rows.append([name, format_power(target), f"{ours[index] * 1e3:.2f}", *ratios])
    header = "flow|error|flowopt, ms|× Kvaerno5|× LSODA|× LSODA by `odeint`|× Radau"
    print_table("stiff.race", header.split("|"), rows)


if __name__ == "__main__":
    main()
