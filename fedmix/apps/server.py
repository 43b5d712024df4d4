"""Run config in; the model and a report out. docs/deployment.md lists the keys."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from logging import INFO
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.common import log
from flwr.serverapp import Grid, ServerApp

from fedmix.apps.config import arguments, completed
from fedmix.errors import FedmixError, require
from fedmix.flower import FedMix
from fedmix.formats.model_file import Exchange
from fedmix.formats.storage import check_writable, write_atomically
from fedmix.model import load
from fedmix.schema.text import counted

DEVIATION = {"auto": None, "always": True, "never": False}


def server_app() -> ServerApp:
    app = ServerApp()
    app.main()(_main)
    return app


def _main(grid: Grid, context: Context) -> None:
    config = completed(context.run_config)
    require(config["deviation"] in DEVIATION, f"deviation must be one of {', '.join(DEVIATION)}")
    output = Path(str(config["output"])).expanduser().resolve()
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FedmixError(f"cannot write to {output}: {error.strerror}") from None
    with _alone_in(output):
        _fit(grid, config, output)


@contextmanager
def _alone_in(output: Path) -> Iterator[None]:
    """A run outlives the `flwr run` that started it, and two must not share a checkpoint."""
    with ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            held.callback(os.close, folder := os.open(output, os.O_RDONLY))
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FedmixError(
                    f"another run is writing to {output}; wait for it, or end it with `flwr stop`"
                ) from None
            except OSError:
                pass  # some network file systems have no locks
        yield


def _fit(grid: Grid, config: dict[str, Any], output: Path) -> None:
    checkpoint = output / "checkpoint.fedmix"
    model, report = output / "model.fedmix", output / "report.json"
    check_writable(checkpoint, model, report)
    strategy: FedMix = FedMix(
        **arguments(config, "fit"),
        deviation=DEVIATION[config["deviation"]],
        start=load(str(config["start"])) if config["start"] else None,
        checkpoint=checkpoint,
        on_exchange=lambda exchange: _show(len(strategy.report["trace"]), exchange),
    )
    strategy.summary()
    try:
        strategy.start(grid, timeout=float(config["timeout"]))
        strategy.model.save(model)
    finally:
        write_atomically(report, json.dumps(strategy.report, indent=2).encode())
    checkpoint.resolve().unlink()  # or the next run would resume a finished one
    for note in strategy.report["notes"]:
        log(INFO, "Note: %s", note)
    groups = counted(len(strategy.model.shares), "group")
    log(INFO, "Found %s. Wrote model.fedmix and report.json to %s", groups, output)


def _show(number: int, exchange: Exchange) -> None:
    stage, nodes, seconds = exchange["stage"], exchange["nodes"], exchange["seconds"]
    log(INFO, "Exchange %d, %s: %s, %.1f s", number, stage, counted(nodes, "node"), seconds)
