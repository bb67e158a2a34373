import io
import math
import sys

import ipywidgets
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import flowopt as fo
from flowopt.plot._explore import _parameter_sliders, _with_one_structure

BOWL = fo.Problem(lambda x, aim: (x["a"] - aim) ** 2 / 2 + x["b"] ** 2 / 2)
START = {"a": 2.0, "b": 1.0}


def make_flow(step, power):
    return fo.ExteriorFlow(lambda t: (1 + t) ** power), fo.Euler(step)


def parts(widget):
    """Return the widgets within one, by their description or else by their class."""
    found = {getattr(widget, "description", "") or type(widget).__name__: widget}
    for child in getattr(widget, "children", ()):
        found |= parts(child)
    return found


def path_pixels(shown):
    pixels = np.asarray(Image.open(io.BytesIO(shown["Image"].value)))
    return np.argwhere(np.all(pixels == (0x00, 0x72, 0xB2), axis=-1))


@pytest.fixture(scope="module")
def shown():
    options, figures = {"args": (0.5,), "t1": 1.0, "limits": ((-3, 3), (-2, 2))}, plt.get_fignums()
    widget = fo.plot.explore(BOWL, make_flow, START, step=(-1, 1), power=(1, 3), **options)
    # A notebook would show one of pyplot's figures a second time.
    assert plt.get_fignums() == figures
    return parts(widget)


@pytest.mark.slow
def test_a_move_solves_again_and_compiles_nothing(shown, compilations):
    traces = []

    def count(event, duration, **_):
        traces.append(event)

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        # A default solve would have compiled more after this many steps.
        for steps in range(200, 0, -20):
            shown["power"].value, shown["step"].value = 1 + steps / 100, 1 / steps
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert compilations == traces == []
    assert "after 20 steps" in shown["HTML"].value
    objective = (1.5**2 + 1) / 2 * 0.95**40
    assert f"{objective:.6g}" in shown["HTML"].value


@pytest.mark.slow
def test_the_path_follows_the_start_and_leaves_no_trail(shown):
    shown["step"].value, shown["x['b']"].value = 0.1, 1.5
    above = path_pixels(shown)
    shown["x['b']"].value = -1.5
    assert path_pixels(shown)[:, 0].min() > above[:, 0].max()


@pytest.mark.slow
def test_a_refused_value_shows_its_message(shown):
    shown["step"].value = -0.5
    assert "ValueError" in shown["HTML"].value and "-0.5" in shown["HTML"].value
    assert not len(path_pixels(shown))
    shown["step"].value = 0.5
    assert "TIME_REACHED" in shown["HTML"].value and len(path_pixels(shown))


def test_new_exponents_and_lambdas_have_one_structure():
    def make(p):
        return fo.ExteriorFlow(lambda t: jnp.exp(p * t), fo.penalties.Power(p))

    method = _with_one_structure(make)
    (first, _), (second, _) = method({"p": 2.0}), method({"p": 2.5})
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert np.isclose(second.schedule(2.0)["tau"], np.exp(5))


def test_a_flow_that_needs_python_numbers_is_made_plainly():
    method = _with_one_structure(lambda p: fo.ExteriorFlow(lambda t: math.exp(p) + t))
    assert np.isclose(method({"p": 1.0})[0].schedule(0.0)["tau"], np.e)


def test_the_kinds_of_range():
    own = ipywidgets.IntSlider(3)
    ranges = {"a": (1, 1e4), "b": (0, 2, 0.5), "c": own}
    a, b, c = _parameter_sliders(lambda a, b, c: fo.MaxMinFlow(a), ranges).values()
    assert isinstance(a, ipywidgets.FloatLogSlider) and a.value == 100
    assert (b.min, b.value, b.max, b.step) == (0, 1, 2, 0.5)
    assert c is own and own.description == "c"


def test_misuse(monkeypatch):
    problem, x0, *_ = fo.examples.disc
    for bad in (3, (2, 1), (0, np.inf), (0, 1, 0), "ab"):
        with pytest.raises(ValueError, match=r"`T` must be `\(low, high\)`"):
            fo.plot.explore(problem, fo.MaxMinFlow, x0, T=bad)
    with pytest.raises(ValueError, match="`T` must be a finite positive"):
        fo.plot.explore(problem, fo.MaxMinFlow, x0, T=(-2, -1))
    with pytest.raises(TypeError, match="`make_flow` must be a function"):
        fo.plot.explore(problem, fo.MaxMinFlow(), x0)
    with pytest.raises(TypeError, match="must return a flow"):
        fo.plot.explore(problem, lambda: None, x0)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(ImportError, match=r"\[notebook\]"):
        fo.plot.explore(problem, fo.MaxMinFlow, x0)
