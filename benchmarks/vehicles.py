"""Two vehicles that steer past an obstacle, each stated once for JAX and CasADi."""

import casadi
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

INF = np.inf


class Car:
    """A dynamic bicycle: x, y, heading, forward and side speed, yaw rate; throttle and steering."""

    horizon, dt = 40, 0.05
    start, aim = np.array([0.0, 0, 0, 8, 0, 0]), np.array([0.0, 0, 0, 10, 0, 0])
    q, r, rest = np.array([0, 1, 1, 1, 0.1, 0.1]), np.array([0.1, 10]), np.zeros(2)
    s_low, s_high = np.array([-INF, -4, -INF, 2, -INF, -INF]), np.array([INF, 4, INF, 20, INF, INF])
    u_low, u_high = np.array([-4, -0.4]), np.array([3, 0.4])
    spread = np.array([1, 0.5, 0.03, 0.5, 0, 0])

    @staticmethod
    def rates(s, u, m):
        front = 6e4 * (u[1] - m.arctan((s[4] + 1.2 * s[5]) / s[3]))
        rear = -6e4 * m.arctan((s[4] - 1.4 * s[5]) / s[3])
        return [
            s[3] * m.cos(s[2]) - s[4] * m.sin(s[2]),
            s[3] * m.sin(s[2]) + s[4] * m.cos(s[2]),
            s[5],
            u[0] - front * m.sin(u[1]) / 1500 + s[4] * s[5],
            (rear + front * m.cos(u[1])) / 1500 - s[3] * s[5],
            (1.2 * front * m.cos(u[1]) - 1.4 * rear) / 2500,
        ]

    @staticmethod
    def obstacle(s):
        return 4.0 - (s[0] - 28) ** 2 - (s[1] + 0.5) ** 2


class Quadrotor:
    """Position, velocity, Euler angles and body rates; the thrusts of four rotors."""

    horizon, dt = 30, 0.05
    start, aim = np.r_[0, 0, 1.0, np.zeros(9)], np.r_[6, 0.5, 2, np.zeros(9)]
    q, r, rest = np.repeat([2, 0.5, 1, 0.1], 3), np.full(4, 0.5), np.full(4, 9.81 / 4)
    s_high = np.r_[INF, INF, INF, 3, 3, 3, 0.6, 0.6, np.full(4, INF)]
    s_low = np.r_[-INF, -INF, 0, -s_high[3:]]
    u_low, u_high = np.zeros(4), np.full(4, 5.0)
    spread = np.repeat([0.3, 0.1, 0.03, 0], 3)

    @staticmethod
    def rates(s, u, m):
        (sr, sp, sy), (cr, cp, cy) = ([f(s[k]) for k in (6, 7, 8)] for f in (m.sin, m.cos))
        thrust, turn = u[0] + u[1] + u[2] + u[3], sr * s[10] + cr * s[11]
        return [
            s[3],
            s[4],
            s[5],
            thrust * (cr * sp * cy + sr * sy) - 0.1 * s[3],
            thrust * (cr * sp * sy - sr * cy) - 0.1 * s[4],
            thrust * cr * cp - 9.81 - 0.1 * s[5],
            s[9] + turn * sp / cp,
            cr * s[10] - sr * s[11],
            turn / cp,
            20 * (u[1] - u[3]) - s[10] * s[11],
            20 * (u[2] - u[0]) + s[9] * s[11],
            u[0] - u[1] + u[2] - u[3],
        ]

    @staticmethod
    def obstacle(s):
        return 1.0 - (s[0] - 3) ** 2 - s[1] ** 2 - (s[2] - 1.4) ** 2


class _Symbols:
    sin, cos, arctan, array = casadi.sin, casadi.cos, casadi.atan, casadi.vcat


def runge_kutta(v, s, u, m=jnp):
    k1 = m.array(v.rates(s, u, m))
    k2 = m.array(v.rates(s + v.dt / 2 * k1, u, m))
    k3 = m.array(v.rates(s + v.dt / 2 * k2, u, m))
    return s + v.dt / 6 * (k1 + 2 * k2 + 2 * k3 + m.array(v.rates(s + v.dt * k3, u, m)))


def plant(v, s, u, m=np):
    """The real vehicle, whose actuators are 3% weaker than the model's."""
    return runge_kutta(v, s, v.rest + 0.97 * (u - v.rest), m)


def guess(v):
    states = [v.start]
    for _ in range(v.horizon):
        states.append(runge_kutta(v, states[-1], v.rest, np))
    return {"s": np.array(states), "u": np.tile(v.rest, (v.horizon, 1))}


def limits(v):
    """The first two states are free of the limits, since no control can change them."""
    free = (np.arange(v.horizon + 1) < 2)[:, None]
    low, high = np.where(free, -INF, v.s_low), np.where(free, INF, v.s_high)
    return {"s": low, "u": v.u_low}, {"s": high, "u": v.u_high}


def in_jax(v):
    def cost(z, now):
        return jnp.sum(v.q * (z["s"] - v.aim) ** 2) + jnp.sum(v.r * (z["u"] - v.rest) ** 2)

    def motion(z, now):
        later = jax.vmap(lambda s, u: runge_kutta(v, s, u))(z["s"][:-1], z["u"])
        return {"start": z["s"][0] - now, "dynamics": z["s"][1:] - later}

    return fo.Problem(cost, motion, lambda z, now: jax.vmap(v.obstacle)(z["s"][4:]), limits(v))


def shifted(solution, m=np):
    """One stage on."""

    def staged(s):
        found = s.multipliers
        return s.x, found.eq["dynamics"], found.ineq, found.lower, found.upper

    later = jax.tree.map(lambda a: m.concatenate([a[1:], a[-1:]]), staged(solution))
    return eqx.tree_at(staged, solution, later)


def in_casadi(v, name, more):
    """A solver and its limits, in the order of stages that fatrop needs."""
    now, (low, high) = casadi.SX.sym("now", len(v.start)), limits(v)
    s = [casadi.SX.sym("s", len(v.start)) for _ in range(v.horizon + 1)]
    variables, rows, cost = [], [], 0
    for k in range(v.horizon + 1):
        variables.append((s[k], low["s"][k], high["s"][k]))
        cost += casadi.dot(v.q, (s[k] - v.aim) ** 2)
        if k < v.horizon:
            variables.append((u := casadi.SX.sym("u", len(v.rest)), v.u_low, v.u_high))
            cost += casadi.dot(v.r, (u - v.rest) ** 2)
            rows.append((s[k + 1] - runge_kutta(v, s[k], u, _Symbols), True))
        rows += [(s[0] - now, True)] * (k == 0) + [(v.obstacle(s[k]), False)] * (k >= 4)
    equal = [is_equality for row, is_equality in rows for _ in range(row.numel())]
    x, lower, upper = zip(*variables, strict=True)
    settings = {"print_level": 0, "tol": 1e-8}
    if name == "ipopt":
        pushes = "bound_push", "mult_bound_push", "slack_bound_push"
        settings |= {"sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-5}
        options = {"ipopt": settings | {f"warm_start_{push}": 1e-6 for push in pushes}}
    else:
        options = {"structure_detection": "auto", "equality": equal}
        options["fatrop"] = settings | {"mu_init": 0.1}
    problem = {"x": casadi.vcat(x), "p": now, "f": cost, "g": casadi.vcat([r for r, _ in rows])}
    solver = casadi.nlpsol("mpc", name, problem, options | {"print_time": False} | more)
    bounds = {"lbx": np.concatenate(lower), "ubx": np.concatenate(upper)}
    return solver, bounds | {"lbg": np.where(equal, 0, -INF), "ubg": 0}
