"""The migration of a checkpoint from version 2 to version 3, which has one state for all fits."""

from fedmix.core.mixture.standard_errors import WIDEST
from fedmix.formats.checkpoint_v1 import Tree, record


def migrate(old: Tree) -> Tree:
    state, known = old["state"], old["state"]["known"]
    settings, context = known["settings"], known | record("context")
    recipe = record(settings["method"], standings=state["standings"], trust=state["trust"])
    if state["$record"] == "noisy_state":
        budget = record("budget", epsilon=settings["epsilon"], delta=settings["delta"])
        counts = {"spent": known["spent"], "inflation": known["population"]["inflation"]}
        context["spending"] = record("ledger", budget=budget, **counts)
        line = record("line", weights=known["line"], error=known["line_error"])
        recipe = record("private", line=None if known["line"] is None else line)
    stage = state["stage"]
    if stage["$record"] == "compare":  # its scores were of another kind, and will be asked again
        stage = stage | {"chosen": None}
    maximises = settings["method"] == "auto"
    narrow = "fitted" in stage and stage["fitted"]["mixture"]["weights"].shape[1] <= WIDEST
    stage = stage | {"refits": maximises, "informs": maximises and narrow}
    return old | {"state": state | record("state", recipe=recipe, context=context, stage=stage)}
