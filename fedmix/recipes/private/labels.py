"""The labels that enough clients hold to leave their node, and the encoding made of them."""

import json
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from fedmix.core.families.target_types import target_type
from fedmix.errors import require
from fedmix.federation.context import FitContext
from fedmix.federation.dp.budget import MOST_LABELS
from fedmix.federation.dp.ledger import TOO_SMALL
from fedmix.federation.dp.noise import Noise
from fedmix.federation.dp.question import TextQuestion
from fedmix.federation.question import Stage
from fedmix.federation.secure_sum.forms import Texts
from fedmix.federation.settings import UNCOVERED
from fedmix.federation.view import NodeView
from fedmix.recipes.private.outline import Outline, column_names, read
from fedmix.recipes.private.policy import SPENDING
from fedmix.schema import Encoding, Table, Target
from fedmix.schema.arrays import numbered_clients
from fedmix.schema.node_targets import target_column, targets_of
from fedmix.schema.pooling import pool, pool_target
from fedmix.schema.target import plain_label
from fedmix.schema.text import folded, listed, quoted

FEWEST_HOLDERS = 2
ROWS_PER_LABEL = 3  # made up for `pool`, which takes fewer for a sign of free text
CLASS = ""  # stands for the target among the columns' names, none of which is empty


@dataclass(frozen=True)
class AskLabels(TextQuestion):
    """The Gaussian sparse histogram (Wilkins et al. 2024), of which only the keys are sent."""

    features: bool
    classes: bool
    kind: Literal["labels"] = "labels"
    asks_labels = True

    def release(self, view: NodeView, noise: Noise) -> Texts:
        least, parts = max(FEWEST_HOLDERS, view.min_batches), self.weighed(view)
        texts: list[str] = []
        for labels in parts if view.sends_labels else ():
            held = labels[labels["size"] >= least]
            passing = noise.passing(torch.tensor(held["sum"].to_numpy()), least, 1 / len(parts))
            texts += map(json.dumps, held.index[passing.numpy()])
        return Texts(sorted(texts))

    def weighed(self, view: NodeView) -> list[pd.DataFrame]:
        """For the features and for the classes: each label's holders, and its summed weight."""
        data, parts = view.data(), []
        if self.features and isinstance(data, Table):
            texts = (c for _, c in data.features.items() if c.dtype.kind not in "fM")
            parts.append({str(cells.name): cells for cells in texts})
        if self.classes:
            column = target_column(data)  # a number's spelling is a vote, which one client may tip
            names = {y: name if column.is_text else plain_label(name) for y, name in column.labels}
            parts.append({CLASS: pd.Series(targets_of(data)).map(names)})
        owners = numbered_clients(data)[0].numpy()
        return [_weighed(owners, columns) for columns in parts if columns]


def _weighed(owners: np.ndarray, columns: dict[str, pd.Series]) -> pd.DataFrame:
    """A client spreads a norm of 1 over its distinct labels."""
    frames = (
        pd.DataFrame({"owner": owners, "column": name, "label": cells.astype(object).to_numpy()})
        for name, cells in columns.items()
    )
    held = pd.concat(frame.dropna().drop_duplicates() for frame in frames)
    held = held.groupby("owner").head(MOST_LABELS)
    held = held.assign(weight=held.groupby("owner")["label"].transform("size") ** -0.5)
    return held.groupby(["column", "label"])["weight"].agg(["size", "sum"])


@dataclass(frozen=True)
class Labelling(Stage[Any]):
    outlines: tuple[str, ...]
    labels: tuple[str, ...] | None = None
    name = "labels"

    @staticmethod
    def start(outlines: tuple[str, ...], context: FitContext) -> "Labelling":
        question = Labelling(outlines).ask(context)
        return Labelling(outlines, None if question.features or question.classes else ())

    def cost(self, context: FitContext) -> float:
        population = context.population
        on_a_node = SPENDING.label_noise * population.clients / len(self.outlines)
        return context.ledger.price(on_a_node * context.ledger.inflation**0.5, SPENDING.labels_part)

    def ask(self, context: FitContext) -> AskLabels:
        outlines = read(self.outlines)
        texts = (c.kind in ("text", "category") for one in outlines for c in one.columns)
        known = context.settings.labels or all(one.target.labels for one in outlines)
        unlisted = _are_classes(outlines, context) and not known
        return AskLabels(any(texts), unlisted)

    def advance(self, answer: Texts, context: FitContext) -> "Labelling":
        return replace(self, labels=tuple(sorted(set(answer.texts))))

    @property
    def done(self) -> bool:
        return self.labels is not None


def _are_classes(outlines: list[Outline], context: FitContext) -> bool:
    has_words = all(one.target.has_words for one in outlines)
    return target_type(context.settings.family, has_words).labelled


def agreed(context: FitContext, stage: Labelling) -> FitContext:
    """With the target, and an encoding whose means and frequencies are yet to be estimated."""
    outlines, labels = read(stage.outlines), defaultdict[str, dict[str, int]](dict)
    for name, label in map(json.loads, stage.labels or ()):
        labels[folded(name)][label] = ROWS_PER_LABEL
    first, classes = outlines[0], labels[CLASS]
    if _are_classes(outlines, context) and not context.settings.labels:
        for one in outlines if not classes else ():
            classes |= one.target.labels
        require(
            len(classes) >= 2,
            f"{TOO_SMALL}: fewer than two classes are held by enough clients of one node. "
            "Raise epsilon, or write two classes as 0 and 1",
        )
    targets = [one.target.model_copy(update={"labels": classes}) for one in outlines]
    target = Target.agree(targets, context.settings.family, context.settings.labels)
    if context.settings.head is not None:
        target = target.model_copy(update={"notes": (*target.notes, UNCOVERED)})
    context = replace(
        context,
        target=target,
        columns=tuple((name, "") for name in column_names(first)),
    )
    return context if first.names is None else _encoded(context, outlines, labels)


def _encoded(
    context: FitContext, outlines: list[Outline], labels: dict[str, dict[str, int]]
) -> FitContext:
    by_name = defaultdict(list)
    for column in (column for one in outlines for column in one.columns):
        own = labels.get(folded(column.name), {}) if column.present else {}
        update = {"categories": own, "present": max(column.present, sum(own.values()))}
        by_name[folded(column.name)].append(column.model_copy(update=update))
    features, skipped = [], []
    for columns in by_name.values():
        name = columns[0].name
        require(
            len({column.spelling.whole for column in columns if column.present}) < 2,
            f"the nodes write the percentages of column {quoted(name)} in different ways",
        )
        if feature := pool(name, columns).feature:
            features.append(feature)
        else:
            skipped.append(quoted(name))
    first = outlines[0]
    assert first.names is not None
    client, target = first.names
    measures = (
        (measure, pool_target(own.name, (one.measures.get(measure) for one in outlines), measure))
        for measure, own in first.measures.items()
    )
    encoding = Encoding(
        client=client,
        target=target,
        features=tuple(features),
        outcome=None if context.classes else pool_target(target, (o.outcome for o in outlines)),
        measures=tuple((measure, quantity) for measure, quantity in measures if quantity),
    )
    why = "columns skipped, as no two of their labels have holders enough for the privacy budget"
    return replace(context, encoding=encoding).remarked(
        *[f"{why}: {listed(skipped)}"][: len(skipped)]
    )
