"""Running an outside program."""

import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from hardmpc.reference.errors import ToolError

_LINES_QUOTED = 10


def execute(command: Sequence[str], folder: Path, **environment: str) -> str:
    """Returns what the command printed. If it fails, raises ToolError with its error lines."""
    tool = Path(command[0]).name
    try:
        result = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        raise ToolError(f"{tool} could not be started: {error.strerror}") from error
    if result.returncode != 0:
        lines = result.stdout.strip().splitlines()
        errors = [line for line in lines if re.search(r"ERROR|^[\s%]*Error|: error:", line)]
        heading = f"{tool} failed with status {result.returncode}:"
        raise ToolError("\n".join([heading, *(errors[:_LINES_QUOTED] or lines[-_LINES_QUOTED:])]))
    return result.stdout
