"""What takes long to import is imported on first use, and nobody can tell."""

import subprocess
import sys

PROGRAM = """
import gc, pickle, sys
import jax
import flowopt as fo

def loaded():
    return {"diffrax", "jax.experimental.sparse", "llvmlite", "scipy.linalg"} & set(sys.modules)

assert set(fo.__all__) <= set(dir(fo)) and not hasattr(fo, "no_such_name")
steppings = fo.Adaptive(rtol=1e-3), fo.Euler([0.1]), fo.Stochastic(0.1)
data = pickle.dumps(steppings, 0)
assert not loaded(), loaded()

# A first flow imports diffrax while JAX is tracing, which must leave no tracer in any module.
def run(x):
    steppings[0]._stepper(fo.ExteriorFlow(), 1, None), fo.Rodas4
    return x

jax.make_jaxpr(run)(1.0)
assert "diffrax" in loaded()
gc.collect()
assert not [value for value in gc.get_objects() if issubclass(type(value), jax.core.Tracer)]

homes = {"Adaptive": "adaptive", "Euler": "euler", "_StepArray": "euler"}
for name, module in (homes | {"Stochastic": "stochastic"}).items():
    data = data.replace(f"options\\n{name}\\n".encode(), f"{module}\\n{name}\\n".encode())
assert b"options" not in data and repr(pickle.loads(data)) == repr(steppings)
from flowopt import *
assert minimize is fo.minimize and lp is sys.modules["flowopt.lp"] and callable(linprog)
"""


def test_slow_imports_wait_for_their_first_use_and_old_pickles_of_steppings_load():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
