"""Synthesis for the ECP5, which the timing proxy and the ULX3S share."""

from hardmpc.boards import memories


def script(sources: str, top: str, flags: str) -> str:
    """The Yosys script that turns these Verilog files into netlist.json."""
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
