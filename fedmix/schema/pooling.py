"""One column's surveys from all the nodes, pooled into one feature."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fedmix.errors import FedmixError
from fedmix.schema.categories import Categories
from fedmix.schema.cells import BOOLEANS, label_key
from fedmix.schema.filling import steadiness
from fedmix.schema.limits import MAX_CATEGORIES, MAX_MAGNITUDE
from fedmix.schema.quantity import Quantity
from fedmix.schema.scale import Scale
from fedmix.schema.spelling import FRACTION, POINTS, Spelling
from fedmix.schema.survey import ColumnSurvey
from fedmix.schema.text import counted, listed, quoted

_FEW_CATEGORIES = 5  # so few are expanded however small the table is
_THOUSAND = 1_000


class Pooled(NamedTuple):
    feature: Quantity | Categories | None  # None if the column is skipped
    notes: Sequence[str] = ()


def commonest(counts: Mapping[str, int]) -> str:
    """The commonest spelling. Ties do not depend on the order of the nodes."""
    return min(counts, key=lambda spelling: (-counts[spelling], spelling))


def pool(name: str, surveys: Iterable[ColumnSurvey]) -> Pooled:
    """Decide how a column is encoded, or that it is skipped."""
    held = [survey for survey in surveys if survey.present]
    if not held:
        return _skipped(name, "it has no values")
    kinds = Counter("text" if survey.kind == "category" else survey.kind for survey in held)
    if len(kinds) > 1:
        found = ", ".join(f"{kind} on {counted(kinds[kind], 'node')}" for kind in sorted(kinds))
        raise FedmixError(
            f"the nodes disagree on the kind of column {quoted(name)} ({found}); "
            "correct its cells, or name it in --categorical or --exclude on every node"
        )
    return _pool_labels(name, held) if "text" in kinds else _pool_quantity(name, held)


def pool_target(
    name: str, surveys: Iterable[ColumnSurvey | None], role: str = "target"
) -> Quantity | None:
    """How a target or a measure was written. Nodes use these as read, so they must agree."""
    held = [survey for survey in surveys if survey and survey.present and survey.kind == "number"]
    if not held:
        return None
    whole = _common_whole(held)
    if any(survey.spelling.whole not in (None, whole) for survey in held):
        raise FedmixError(
            f"the {role} {quoted(name)} has 12% as 12 on some nodes, and as 0.12 on others, "
            "as a workbook does; save it in the same way on every node"
        )
    return _quantity(name, held)


def _pool_quantity(name: str, held: list[ColumnSurvey]) -> Pooled:
    quantity, wholes = _quantity(name, held), {survey.spelling.whole for survey in held}
    if None in wholes and len(wholes) > 1:
        meant = "0.12" if quantity.spelling.fraction else "12"
        note = f"column {quoted(name)} has % on some nodes only; {meant} is 12% on the others"
        return Pooled(quantity, [note])
    return Pooled(quantity)


def _quantity(name: str, held: list[ColumnSurvey]) -> Quantity:
    spellings = [survey.spelling for survey in held]
    units = {"%" if spelling.whole else spelling.unit for spelling in spellings} - {""}
    if len(units) > 1:
        problem = f"the nodes give column {quoted(name)} in different units"
        fix = "convert them to one"
        raise FedmixError(
            f"{problem} ({listed(map(quoted, sorted(units)))}); {fix}", cause=f"{problem}; {fix}"
        )
    whole = _common_whole(held)
    _check_assumed_marks(name, held, whole)
    scale = _scale(held, whole)
    if scale.size > 2 * MAX_MAGNITUDE or abs(scale.mean) > MAX_MAGNITUDE:
        raise FedmixError(f"column {quoted(name)} is beyond {MAX_MAGNITUDE:g}; correct its cells")
    orders = {spelling.day_first for spelling in spellings} - {None}
    marks = {spelling.decimal for spelling in spellings} - {None}
    within = [(one.within[0], one.within[1] * _factor(one, whole)) for one in held]
    return Quantity(
        kind="date" if held[0].kind == "date" else "number",
        name=name,
        mean=scale.mean,
        spread=scale.spread,
        steady=steadiness(within, (scale.spread or 0) ** 2),
        spelling=Spelling(
            unit="" if whole == FRACTION else "".join(units),
            day_first=orders.pop() if len(orders) == 1 else None,
            decimal=marks.pop() if len(marks) == 1 else None,
            fraction=whole == FRACTION,
        ),
    )


def _scale(held: list[ColumnSurvey], whole: int | None) -> Scale:
    """The nodes' values taken together, with percentages brought to this number for 100%."""
    scales = [Scale(one.mean, one.spread).times(_factor(one, whole)) for one in held]
    return Scale.pooled(scales, [survey.present for survey in held])


def _factor(survey: ColumnSurvey, whole: int | None) -> float:
    return whole / survey.spelling.whole if whole and survey.spelling.whole else 1


def _common_whole(held: list[ColumnSurvey]) -> int | None:
    """The number for 100% on all nodes. Bare numbers stay as they are, so they decide."""
    marked = [survey for survey in held if survey.spelling.whole]
    if not marked:
        return None
    whole = FRACTION if all(survey.spelling.fraction for survey in marked) else POINTS
    bare = [
        survey for survey in held if not survey.spelling.whole and (survey.mean or survey.spread)
    ]
    return _scale(bare, None).likely_whole(_scale(marked, whole), whole) if bare else whole


def _check_assumed_marks(name: str, held: list[ColumnSurvey], whole: int | None) -> None:
    """A node that took `2.499` for a decimal is in doubt if the others have no such values."""
    sure = [survey for survey in held if not survey.spelling.assumed]
    if not sure:
        return
    usual, commas = _scale(sure, whole), any(survey.spelling.decimal == "," for survey in sure)
    for survey in (survey for survey in held if survey.spelling.assumed):
        if commas or usual.resembles(_scale([survey], whole).times(_THOUSAND)):
            raise FedmixError(
                f"a node's table does not show whether 1.234 in column {quoted(name)} has a "
                "decimal or a thousands mark, and other nodes suggest thousands; "
                "set `decimal` in the config of each node"
            )


def _pool_labels(name: str, held: list[ColumnSurvey]) -> Pooled:
    exact = any(survey.kind == "category" for survey in held)
    spellings: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for survey in held:
        for label, count in survey.categories.items():
            spellings[label if exact else label_key(label)][label] += count
    counts = {commonest(group): group.total() for group in spellings.values()}

    present = sum(survey.present for survey in held)
    distinct = len(counts) + sum(survey.unlisted for survey in held)
    if not exact and distinct > max(present / 2, _FEW_CATEGORIES):
        reason = "it is text with nearly as many values as rows; --categorical expands it"
        return _skipped(name, reason)
    if distinct > MAX_CATEGORIES:
        raise FedmixError(
            f"column {quoted(name)} has over {MAX_CATEGORIES:,} categories, which is the limit; "
            "merge some, or leave it out with --exclude"
        )

    known = sum(counts.values())
    notes = []
    if withheld := present - known:
        notes.append(f"column {quoted(name)}: {counted(withheld, 'value')} in withheld categories")
    if merged := sum(len(group) - 1 for group in spellings.values()):
        notes.append(
            f"column {quoted(name)}: merged {counted(merged, 'spelling')} that differed from "
            "another in letter case or a final full stop; --categorical keeps them apart"
        )
    if counts and set(counts) <= set(BOOLEANS):
        counts = dict.fromkeys(BOOLEANS, 0) | counts
    if len(counts) < 2:
        return Pooled(None, [*notes, *_skipped(name, "it has fewer than two categories").notes])
    labels = tuple(sorted(counts, key=lambda label: (label_key(label), label)))
    frequencies = tuple(counts[label] / known for label in labels)
    steady = steadiness([one.within for one in held], 1 - sum(f * f for f in frequencies))
    return Pooled(
        Categories(name=name, labels=labels, frequencies=frequencies, steady=steady), notes
    )


def _skipped(name: str, reason: str) -> Pooled:
    return Pooled(None, [f"column {quoted(name)} skipped: {reason}"])
