"""The time and the peak memory of whole processes."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Usage:
    seconds: float
    cpu_seconds: float
    peak_mib: int


# A child's peak memory starts from its parent's, so a small process stands between.
_LAUNCHER = """
import json, os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(json.dumps([time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss // 1024]))
sys.exit(status != 0)
"""


def usage_of(*arguments: str | Path, checkout: Path | None = None) -> Usage:
    """Run Python with these arguments. With a ``checkout``, it imports the package from there."""
    environment = os.environ | ({} if checkout is None else {"PYTHONPATH": str(checkout)})
    line = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, env=environment, cwd=checkout)
    if done.returncode != 0:
        raise RuntimeError(f"{arguments} failed: {done.stderr}")
    return Usage(*json.loads(done.stdout))


def usage_of_command(*arguments: str | Path, checkout: Path | None = None) -> Usage:
    return usage_of("-m", "lightning_compass", *arguments, checkout=checkout)
