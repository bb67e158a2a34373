"""A seeded generator of functions from a vector, and some arguments, to a vector of that size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SIZE = 6
DTYPES = bool, np.int8, np.uint8, np.int32, np.int64, np.float32, np.float64, np.complex128
UNARY = (
    jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.arcsinh, jnp.negative, jnp.square, jnp.sign,
    jnp.floor, jnp.ceil, jnp.round, jnp.abs, jax.nn.relu, jax.nn.sigmoid, jax.nn.softplus,
    jax.nn.softmax, jax.scipy.special.erf, jax.scipy.special.erfc, lax.stop_gradient, jnp.cumsum,
    jnp.flip, jnp.sort, jnp.copy, lax.cummax, jax.checkpoint(jnp.sin),
)  # fmt: skip
# These are given operands between 0.2 and 0.8.
RESTRICTED = (
    jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.cbrt, jnp.exp, jnp.exp2, jnp.expm1, jnp.arcsin,
    jnp.arccos, jnp.arctanh, jnp.tan, jnp.sinh, jnp.cosh, jnp.reciprocal, jnp.cumprod, lax.lgamma,
    lambda v: v**-2, lambda v: v**0, lambda v: v**1.5, lambda v: jnp.arccosh(1 + v),
)  # fmt: skip
BINARY = (
    jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.logaddexp,
    lambda a, b: a / (2 + jnp.sin(b)), lambda a, b: jnp.hypot(a, 2 + jnp.sin(b)),
    lambda a, b: jnp.arctan2(a, 2 + jnp.sin(b)), lambda a, b: (2 + jnp.sin(a)) ** jnp.tanh(b),
    lambda a, b: a % (2.1 + jnp.sin(b)), lambda a, b: jnp.clip(a, b - 0.7, b + 0.4),
    lambda a, b: sum(jax.device_put((a, 2 * b))), lambda a, b: jnp.where(a > b, b * b, a),
    lambda a, b: lax.clamp(-0.45, a * b, 0.55), lambda a, b: jnp.convolve(a, b[:3], "same"),
    lambda a, b: sum(lax.optimization_barrier((a, b))),
)  # fmt: skip
REDUCTIONS = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.mean, jax.nn.logsumexp
INTEGER = (
    jnp.add, jnp.multiply, jnp.maximum, jnp.minimum, jnp.bitwise_and, jnp.bitwise_or,
    jnp.bitwise_xor, jnp.equal, jnp.less, jnp.floor_divide, jnp.remainder, jnp.matmul,
    lambda a, b: jnp.cumsum(a) + jnp.sum(b), lambda a, b: jnp.max(a) * ~b,
    lambda a, b: jnp.argmax(a) + jnp.all(b), lambda a, b: jnp.outer(a, b) @ a,
)  # fmt: skip


class Generator:
    """Each method named `_make_...` draws one step, a function `(a, b, args) -> vector`."""

    def __init__(self, seed):
        self.rng, self.args, self.depth = np.random.default_rng(seed), [], 0
        self.function = self._chain(self.rng.integers(2, 5))

    def __call__(self, x, *args):
        return self.function(x, x[::-1], args)

    def _pick(self, options):
        return options[self.rng.integers(len(options))]

    def _chain(self, length):
        makers = sorted(name for name in dir(self) if name.startswith("_make_"))
        makers = [name for name in makers if self.depth < 1 or "control" not in name]
        steps = [
            (getattr(self, self._pick(makers))(), self.rng.integers(k + 2)) for k in range(length)
        ]

        def chain(a, b, args):
            pool = [b, a]
            for step, other in steps:
                pool.append(jnp.asarray(step(pool[-1], pool[other], args), a.dtype))
            return pool[-1]

        return chain

    def _inner(self):
        self.depth += 1
        chain = self._chain(self.rng.integers(1, 3))
        self.depth -= 1
        return chain

    def _datum(self, value):
        """A constant, or else an argument."""
        if self.rng.random() < 0.5:
            return lambda args: jnp.asarray(value)
        self.args.append(value)
        place = len(self.args) - 1
        return lambda args: jnp.asarray(args[place])

    def _array(self, shape, dtype=np.float64):
        values = 3 * self.rng.normal(size=shape) * (self.rng.random(shape) < 0.6)
        if dtype is np.complex128:
            values = values + 1j * self.rng.normal(size=shape)
        return self._datum(np.asarray(abs(values) if dtype is np.uint8 else values).astype(dtype))

    def _index(self, shape):
        """Some lie out of range, and some depend on the variables."""
        fixed = self._datum(self.rng.integers(-SIZE - 1, SIZE + 2, shape, np.int32))
        if self.rng.random() < 0.75:
            return lambda b, args: fixed(args)
        return lambda b, args: fixed(args) + (b[0] > 0.05).astype(np.int32)

    def _make_unary(self):
        op = self._pick(UNARY)
        return lambda a, b, args: op(1.1 * a + 0.03)

    def _make_restricted(self):
        op = self._pick(RESTRICTED)
        return lambda a, b, args: op(0.5 + 0.3 * jnp.sin(a))

    def _make_binary(self):
        op = self._pick(BINARY)
        return lambda a, b, args: op(a, b + 0.013)

    def _make_constant(self):
        op = self._pick((jnp.add, jnp.multiply, lambda a, c: a / (c + 0.37), jnp.matmul))
        shape = (SIZE, SIZE) if op is jnp.matmul else self._pick(((), (1,), (SIZE,)))
        constant = self._array(shape, self._pick(DTYPES))
        return lambda a, b, args: jnp.real(op(a, constant(args) * np.float64(1) + 0))

    def _make_integers(self):
        op, dtype = self._pick(INTEGER), self._pick(DTYPES[:5])
        first, second = self._array(SIZE, dtype), self._array(SIZE, dtype)
        if self.rng.random() < 0.3:
            return lambda a, b, args: a * op((b > 0.1).astype(dtype), second(args))
        return lambda a, b, args: a * op(first(args), second(args)) / 10

    def _make_reduction(self):
        op, axis = self._pick(REDUCTIONS), self._pick((0, 1, (0, 1)))
        return lambda a, b, args: (
            op(a.reshape(2, 3), axis, keepdims=True) * b.reshape(2, 3)
        ).ravel()

    def _make_movement(self):
        k = int(self.rng.integers(1, SIZE))
        return self._pick((
            lambda a, b, args: jnp.roll(a, k),
            lambda a, b, args: jnp.concatenate([a[k:], b[:k]]),
            lambda a, b, args: jnp.stack([a[::2], b[1::2]], 1).ravel(),
            lambda a, b, args: a.reshape(2, 3).T.ravel(),
            lambda a, b, args: jnp.pad(jnp.diff(a), (k % 2, 1 - k % 2)),
            lambda a, b, args: lax.pad(a[:4], b[0], [(-1, 0, 1)]),
            lambda a, b, args: jnp.tile(jnp.split(a, 3)[k % 3], 3),
            lambda a, b, args: jnp.stack(jnp.unstack(a.reshape(3, 2))[::-1]).ravel(),
            lambda a, b, args: jnp.einsum("ij,ik->ikj", a.reshape(3, 2), b[:3, None]).ravel(),
            lambda a, b, args: jnp.tril(jnp.outer(a, b), k - 3).sum(1),
            lambda a, b, args: lax.reduce_window(a, 0.0, lax.add, (2,), (1,), "SAME"),
            lambda a, b, args: jax.vmap(lambda u, v: u @ v * u)(a.reshape(3, 2), b.reshape(3, 2)).ravel(),
        ))  # fmt: skip

    def _make_gather(self):
        many, one, mode = self._index(SIZE), self._index(()), self._pick(("clip", "fill"))
        return self._pick((
            lambda a, b, args: a.at[many(b, args)].get(mode=mode, fill_value=0.5),
            lambda a, b, args: a[one(b, args)] * b,
            lambda a, b, args: jnp.tile(lax.dynamic_slice(a, (one(b, args),), (3,)), 2),
            lambda a, b, args: jnp.take_along_axis(a.reshape(2, 3), many(b, args).reshape(2, 3) % 3, 1).ravel(),
        ))  # fmt: skip

    def _make_scatter(self):
        many, one, mode = self._index(SIZE), self._index(()), self._pick(("clip", "drop"))
        op = self._pick(("add", "subtract", "max", "min"))
        return self._pick((
            lambda a, b, args: getattr(a.at[many(b, args)], op)(b + 0.017, mode=mode),
            lambda a, b, args: a.at[one(b, args)].set(b[1], mode=mode),
            lambda a, b, args: lax.dynamic_update_slice(a, b[:2], (one(b, args),)),
            lambda a, b, args: jax.ops.segment_sum(a, many(b, args), SIZE),
        ))  # fmt: skip

    def _make_kink(self):
        order, ends = self._pick((1, 2, np.inf)), self._pick((None, "extrapolate"))
        knots = self._datum(np.sort(self.rng.choice(np.arange(-9, 9) / 4.1 + 0.011, 4)))
        values = self._array(4)
        return self._pick((
            lambda a, b, args: jnp.linalg.norm(a + 0.3, order) + b,
            lambda a, b, args: jnp.interp(a, knots(args), values(args), right=ends),
            lambda a, b, args: jax.vmap(jnp.interp, (0, None, None))(a, knots(args), values(args)),
            lambda a, b, args: jnp.interp(a[0], knots(args), b[:4]) + b,
            lambda a, b, args: a * jnp.searchsorted(knots(args), b),
            lambda a, b, args: jnp.maximum(jnp.abs(a - 0.21), 0.3) + b,
        ))  # fmt: skip

    def _make_guard(self):
        zeros = self._array(SIZE)
        return self._pick((
            lambda a, b, args: jnp.where(a > 0.1, jnp.sqrt(a) * jnp.log(a), b),
            lambda a, b, args: jnp.where(zeros(args) == 0, b, jnp.sin(a * zeros(args)) / zeros(args)),
            lambda a, b, args: jnp.where(a.sum() > 0.1, b / jnp.sqrt(a.sum()), b),
            lambda a, b, args: jnp.where(jnp.isnan(r := jnp.sqrt(a - 0.011)), b, jnp.tanh(r) * b),
            lambda a, b, args: jnp.where(a[::-1] > 0.1, (b * jnp.log(a))[::-1], 0),
        ))  # fmt: skip

    def _make_linear_solve(self):
        def matrix(a):
            return 4 * np.eye(3) + jnp.tanh(jnp.outer(a[:3], a[:3]))

        return self._pick((
            lambda a, b, args: jnp.linalg.solve(matrix(a), b.reshape(3, 2)).ravel(),
            lambda a, b, args: (jnp.linalg.cholesky(matrix(a)) @ b.reshape(3, 2)).ravel(),
            lambda a, b, args: jnp.linalg.det(matrix(a)) * b / 50,
        ))  # fmt: skip

    def _make_control_branch(self):
        first, second, index = self._inner(), self._inner(), self._index(())
        kind = self.rng.integers(4)

        def step(a, b, args):
            branches = [lambda v: first(v, b, args), lambda v: second(v, b, args), jnp.sin]
            if kind == 0:
                return lax.cond(b[0] > 0.07, *branches[:2], a)
            if kind == 1:
                return lax.switch(index(b, args), branches, a)
            if kind == 2:
                return jax.jit(branches[0])(a)
            return jax.vmap(lambda u, v: lax.cond(u > 0.07, jnp.cos, jnp.square, v))(a, b)

        return step

    def _make_control_loop(self):
        inner, rows, reverse = self._inner(), self._index(4), bool(self.rng.integers(2))
        first, stride = (int(k) for k in self.rng.integers(-2, 3, 2))
        how, mode = self._pick(("set", "add")), self._pick(("clip", "drop"))

        def write(a, b):
            return lambda i, r: getattr(r.at[stride * i], how)(a[i + 1] * b[i], mode=mode)

        def turn(a, b):
            return lambda state, k: (jnp.sin(state) + a[k] * b[k - 1], state * b[k])

        return self._pick((
            lambda a, b, args: lax.fori_loop(0, 2, lambda i, v: jnp.tanh(inner(v, b, args)), a),
            lambda a, b, args: b * lax.fori_loop(first, 5, lambda i, s: s + jnp.sin(a[i] * a[i - 1]), 0.0),
            lambda a, b, args: lax.fori_loop(first, 4, write(a, b), b),
            lambda a, b, args: lax.fori_loop(1, 5, lambda i, r: r.at[i].set(r[i - 1] * b[i]), a),
            lambda a, b, args: lax.fori_loop(first, 4, lambda i, r: lax.dynamic_update_slice(r, a[i, None] ** 2, (stride * i,)), b),
            lambda a, b, args: jnp.hstack([*lax.scan(turn(a, b), a[0], rows(b, args), reverse=reverse), b[0]]),
            lambda a, b, args: lax.scan(lambda s, v: (jnp.sin(s * v), s + v), b[0], a, reverse=reverse)[1],
        ))  # fmt: skip
