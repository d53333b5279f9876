"""A checked nonlinear design. Signals are deviations from the operating point."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from hardmpc.reference.design import Box, Limits, Options, Port
from hardmpc.reference.nonlinear.equations import Equations, Function
from hardmpc.reference.nonlinear.kinky import LearnedPlant
from hardmpc.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class NonlinearDesign:
    """The port `y` carries the state. The `reference` has a channel for each tracked output, and
    none where there is a `stage_cost`. `terminal_weight` is the outputs' at the last step.

    The plan is checked on steps among the `levels` of the reference, from the `starts`. It goes
    a little beyond the levels, unless the `range_stated` them.
    """

    plant: Equations | LearnedPlant
    outputs: Function
    method: Literal["nmpc", "economic"]
    horizon: int
    control_horizon: int
    output_weight: Floats
    terminal_weight: Floats
    move_weight: Floats
    input_weight: Floats
    stage_cost: Function | None
    terminal_equality: bool
    limits: Limits
    y: Port
    reference: Port
    u: Port
    levels: Floats
    starts: Floats
    range_stated: bool
    sample_time: float | None
    options: Options
    iterations: int | None = None  # of a sample, where the design states them
    intervals: int | None = None  # of the horizon, likewise

    @property
    def w(self) -> Port:
        """There are no measured disturbances."""
        return Port(np.zeros(0), np.zeros(0))

    @property
    def measures_state(self) -> bool:
        return True

    @property
    def continuous(self) -> bool:
        return isinstance(self.plant, Equations) and self.plant.continuous

    @cached_property
    def sample(self) -> Port:
        """What comes in with each sample: [y; reference]."""
        ports = (self.y, self.reference)
        return Port(
            np.concatenate([p.offset for p in ports]), np.concatenate([p.scale for p in ports])
        )

    @property
    def reference_range(self) -> Box:
        return Box(self.levels.min(axis=0), self.levels.max(axis=0))

    def limited(self, u: Floats, last: Floats) -> Floats:
        limits = self.limits
        u = u.clip(last + limits.move.low, last + limits.move.high)
        return u.clip(limits.input.low, limits.input.high)


@dataclass(frozen=True, eq=False)
class NonlinearScenario:
    """A row a sample. `plant` is what is simulated, and `initial_input` has been applied so far."""

    reference: Floats
    disturbance: Floats
    initial_state: Floats
    initial_input: Floats
    plant: Equations | LearnedPlant
    made_up: bool = False

    @property
    def steps(self) -> int:
        return len(self.reference)

    def first(self, steps: int) -> "NonlinearScenario":
        return replace(self, reference=self.reference[:steps], disturbance=self.disturbance[:steps])
