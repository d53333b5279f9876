"""Shooting grids: what they cover, and the sums and shifts that they stand for."""

import numpy as np
import pytest

from hardmpc.reference.nonlinear.grid import Grid


def test_a_graded_grid_covers_the_horizon_and_starts_fine():
    for horizon in range(2, 61):
        assert Grid.graded(horizon, horizon) == Grid.uniform(horizon)
        for count in range(2, horizon):
            lengths = Grid.graded(horizon, count).lengths
            assert (len(lengths), sum(lengths), set(lengths[: count // 2])) == (count, horizon, {1})


def test_the_shares_sum_a_ramp_exactly():
    grid = Grid((1, 1, 2, 3, 5))
    assert grid.shares @ (3 + np.cumsum(grid.lengths)) == sum(3 + t for t in range(1, 13))


def test_a_steady_ramp_moves_by_the_strides():
    grid = Grid((1, 1, 2, 3, 5))
    held = [part.mean() for part in np.split(np.arange(12), np.cumsum(grid.lengths)[:-1])]
    assert np.diff([-1, *held]) == pytest.approx(grid.strides)


def test_only_the_fine_part_moves_on_with_a_sample():
    grid = Grid((1, 1, 1, 3, 4))
    assert grid.next_inputs.tolist() == [1, 2, 3, 3, 4]
    assert grid.next_states.tolist() == [1, 2, 2, 3, 4]
    assert [grid.starting_before(sample) for sample in (1, 4, 6, 7)] == [1, 4, 4, 5]
