"""Explicit Runge-Kutta methods in which each stage needs only the one before."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Integrator:
    """In each of the `steps` of an interval, stage j goes from the step's start along the last
    slope, for `nodes[j]` of the step. The result is the last stage, or with `weights` the start
    and that mean of the slopes."""

    name: str
    nodes: tuple[float, ...]
    weights: tuple[float, ...] = ()
    steps: int = 1

    @property
    def evaluations(self) -> int:
        return len(self.nodes) * self.steps

    def __call__(self, slope: Callable[[Any], Any], x: Any, period: Any) -> Any:
        h = period * (1 / self.steps)
        for _ in range(self.steps):
            stage = total = x
            for j, node in enumerate(self.nodes):
                k = slope(stage)
                stage = x + node * h * k
                total = total + self.weights[j] * h * k if self.weights else stage
            x = total
        return x


RK4 = Integrator("RK4", (0.5, 0.5, 1, 0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
MIDPOINT = Integrator("midpoint", (0.5, 1))
# Of second order, and stable to hλ = −11 where RK4 ends at −2.8. It suits stiff plants.
STABILISED = Integrator("stabilised RK2", (0.0475, 0.158, 0.5, 1))
DISCRETE = Integrator("none", (1,))
