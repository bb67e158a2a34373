import pytest

from .checks import check_executors, check_rewrites


@pytest.mark.parametrize("first", (0, 15))
def test_the_rewrites_keep_a_random_function(first):
    in_lanes, in_loops, lifted = zip(*map(check_rewrites, range(first, first + 15)), strict=True)
    assert any(in_lanes) and any(in_loops) and any(lifted)


@pytest.mark.slow
def test_the_executors_end_at_the_same_point():
    assert check_executors(200)
