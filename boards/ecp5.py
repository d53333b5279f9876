"""Synthesis for the ECP5, which the timing proxy and the ULX3S share."""

import re

from hardmpc.boards import memories


def source(verilog: str) -> str:
    """The same Verilog, with a suffix on every name that ends in a bracket.

    Amaranth names an array `x` and its elements `x[0]`, `x[1]` and so on. Yosys's abc9 takes the
    element `x[1]` for bit 1 of `x`, and then crashes or joins the two.
    """
    return re.sub(r"\\\S+\](?=\s)", r"\g<0>$element", verilog)


def script(sources: str, top: str, flags: str) -> str:
    """The Yosys script that turns these files, each from `source`, into netlist.json."""
    synth = f"synth_ecp5 -top {top} {flags}"
    # The step `check` is left out: it is slow, and names each anonymous net after a neighbour.
    return f"""
        read_verilog {sources}
        {synth} -run :map_ram
        {memories.style_commands()}
        {synth} -run map_ram:check
        blackbox =A:whitebox
        write_json netlist.json
    """
