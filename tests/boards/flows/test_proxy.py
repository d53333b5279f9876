import re
from itertools import count, islice

import numpy as np
import pytest

from hardmpc.boards.flows import floorplan, proxy
from hardmpc.support.errors import InputError


@pytest.mark.slow
def test_the_critical_path_names_signals_of_the_design():
    source = """
        module top(input clk, input signed [17:0] a, b, output reg signed [39:0] total);
            reg signed [17:0] left, right;
            wire signed [35:0] product = left * right;
            always @(posedge clk) {left, right} <= {a, b};
            always @(posedge clk) total <= total + product;
        endmodule
    """
    timing = proxy.time(source, "top")
    names, arrivals = zip(*timing.critical_path, strict=True)
    assert 30 < timing.fmax_mhz < 200
    assert names[0] in ("left", "right")
    assert names[-1] == "total"
    assert list(arrivals) == sorted(arrivals)
    assert arrivals[-1] == pytest.approx(1000 / timing.fmax_mhz, abs=0.2)


@pytest.mark.slow
def test_a_path_between_ports_counts_though_they_outnumber_the_pins():
    source = """
        module top(input clk, input [199:0] a, b, output [199:0] both, output [63:0] sum);
            assign both = a & b;
            assign sum = a[63:0] + b[63:0];
        endmodule
    """
    timing = proxy.time(source, "top", clock_hz=500e6, quick=True)
    assert timing.fmax_mhz < 250
    assert timing.critical_path[0][0] in ("a", "b")
    assert "sum" in dict(timing.critical_path)


@pytest.mark.parametrize(
    ("ports", "cause"),
    [
        ("input a, output b", "no port named clk"),
        ("input clk, input a", "no output"),
        ("input clk, inout a", "port a of top is bidirectional"),
    ],
)
def test_a_design_that_cannot_be_timed_is_refused(ports, cause):
    with pytest.raises(InputError, match=cause):
        proxy.time(f"module top({ports}); endmodule", "top")


def test_the_multipliers_of_a_lane_are_placed_together():
    def multiplier(lane, column):
        own = 1000 * (1 + lane) + 40 * column
        operand, product = range(20 * column, 20 * column + 17), range(own, own + 36)
        return {
            "type": "MULT18X18D",
            "attributes": {},
            "port_directions": {"B": "input", "P": "output"},
            "connections": {"B": [*operand, "0"], "P": list(product)},
        }

    cells = {f"lane_{k}.$mul${j}": multiplier(k, j) for j in range(16) for k in range(8)}
    floorplan.pin_multipliers(cells)
    sites = [tuple(map(int, re.findall(r"\d+", c["attributes"]["BEL"]))) for c in cells.values()]
    assert len({(x, y, k) for x, y, _, k in sites} & set(floorplan.SITES)) == 128
    places = np.array(sites)[:, :2].reshape(16, 8, 2)
    spread = [np.abs(places - places.mean(axis=over)).sum(axis=2).mean() for over in (0, (0, 1))]
    assert spread[0] < spread[1] / 2


def crowd(lanes):
    """In each lane eight multipliers and a memory feed 64 gates, and one register feeds all."""
    nets, cells = count(3), {}

    def cell(name, kind, given, output, made):
        directions = {"I": "input", output: "output"}
        ports = {"port_directions": directions, "connections": {"I": given, output: made}}
        cells[name] = {"type": kind, "attributes": {}, **ports}
        return made

    [flag] = cell("flag", "TRELLIS_FF", [2], "Q", [next(nets)])
    for k in range(lanes):
        word = cell(f"memory_{k}", "DP16KD", ["0"], "O", list(islice(nets, 64)))
        for j in range(8):
            product = cell(f"lane_{k}.$mul${j}", "MULT18X18D", ["0"], "O", list(islice(nets, 8)))
            for i, bit in enumerate(product):
                cell(f"gate_{k}_{j}_{i}", "LUT4", [flag, bit, word[8 * j + i]], "O", [next(nets)])
    return {"cells": cells, "netnames": {"all": {"bits": list(range(2, next(nets)))}}}


def test_in_a_crowd_each_lane_gets_its_memory_and_a_register_near_it():
    module = crowd(12)
    floorplan.prepare(module)
    cells = module["cells"]

    def place(name):
        return np.array([int(x) for x in re.findall(r"\d+", cells[name]["attributes"]["BEL"])[:2]])

    copies = {c["connections"]["Q"][0]: c for c in cells.values() if c["type"] == "TRELLIS_FF"}
    assert len(copies) > 8 and all(c["connections"]["I"] == [2] for c in copies.values())
    for k in range(12):
        middle = np.mean([place(f"lane_{k}.$mul${j}") for j in range(8)], axis=0)
        assert np.abs(place(f"memory_{k}") - middle).sum() < 16
        flags = {cells[f"gate_{k}_{j}_{i}"]["connections"]["I"][0] for j, i in np.ndindex(8, 8)}
        assert flags <= set(copies) and len(flags) <= 4


def test_a_small_design_keeps_its_registers_and_its_memories_are_free():
    module = crowd(4)
    floorplan.prepare(module)
    assert list(module["cells"]) == list(crowd(4)["cells"])
    assert not module["cells"]["memory_0"]["attributes"]
