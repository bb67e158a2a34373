"""What the tests of pictures share."""

import matplotlib
import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def no_style_changes():
    plt.close(plt.figure())
    before = dict(matplotlib.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def texts(ax):
    return [text.get_text() for text in ax.get_legend().texts]
