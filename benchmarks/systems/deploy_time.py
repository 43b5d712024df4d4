"""The whole time of `make deploy`, once installed, in this checkout and in another.

python -m benchmarks.systems.deploy_time OTHER_CHECKOUT
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def timed(checkout: Path) -> float:
    """Both use this environment's dependencies, and each its own fedmix."""
    with tempfile.TemporaryDirectory() as output:
        started = time.monotonic()
        subprocess.run(
            [sys.executable, "-m", "examples.deploy", "--output", output],
            cwd=checkout,
            env={**os.environ, "PYTHONPATH": str(checkout)},
            check=True,
            capture_output=True,
        )
        seconds = time.monotonic() - started
        trace = json.loads(Path(output, "server", "report.json").read_text())["trace"]
    each = sum(exchange["seconds"] for exchange in trace) / len(trace)
    print(f"{checkout}: {seconds:.0f} s, with {len(trace)} exchanges of {each:.1f} s", flush=True)
    return seconds


if __name__ == "__main__":
    own, other = timed(Path(__file__).resolve().parents[2]), timed(Path(sys.argv[1]).resolve())
    print(f"This checkout takes {own / other:.2f} of the other's time.")
