"""Makes the samples of today's formats: `python -m tests.formats.make_samples`.

Once a version is released, its samples must stay as they are.
"""

import shutil
import tempfile
from pathlib import Path

import fedmix
from fedmix.flower import FedMix
from fedmix.formats import storage
from tests.formats.test_checkpoint import grid
from tests.formats.test_schemas import OPTIONS, table_for
from tests.support import SAMPLES
from tests.test_excess_zeros import visits
from tests.test_heads import skewed, true_head

FOLDER = SAMPLES / "format-3"


def make_checkpoints(name, seen):
    """One for each stage, and one with shocks, unless an earlier run has given one."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "checkpoint")

        def keep(_):
            state = storage.read(path, "checkpoint", 3)[0]["value"]["state"]
            stage, shocks = state["stage"], state["context"]["shocks"]
            kind = stage["$record"]
            if (traits := "shocks" if shocks else kind) not in seen:
                seen.add(traits)
                shutil.copy(path, FOLDER / f"{name}-{kind}-{len(seen)}.fedmix")

        FedMix(checkpoint=path, on_exchange=keep, **OPTIONS[name]).start(grid(table_for(name)))


if __name__ == "__main__":
    FOLDER.mkdir()
    stages = set()
    for name in OPTIONS:
        make_checkpoints(name, stages)
    fedmix.fit(*visits(0.35)[0], family="count", groups=1).save(FOLDER / "model.fedmix")
    fedmix.fit(*skewed(100, 0), start=true_head()).save(FOLDER / "head.fedmix")
    fedmix.fit(table_for("timed"), "sales", "shop", time="week").save(FOLDER / "timed.fedmix")
