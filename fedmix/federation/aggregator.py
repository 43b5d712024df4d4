"""The aggregator of an open fit: what it has learned of each node, and the sum that follows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedmix.core.policy import NODES
from fedmix.federation.aggregation import scaled, total
from fedmix.federation.bounding import bounded_total, suspected
from fedmix.federation.question import Question, Verdict

HELD_BACK = (
    "its last replies were scaled down, as they were far larger than the other nodes' for the "
    "rows that it holds; check its data and its software"
)
MISCOUNTED = "it was set aside, as it now claims far more clients than in the survey"


@dataclass(frozen=True)
class Member:
    node: int
    clients: float = 0.0  # that it claimed in the survey
    size: float = 1.0  # over the median node's, in clients, rows or weight: whichever is most
    weight: float = 1.0  # of all its answers
    named: bool = False  # whether a verdict has been told
    mark: str = ""  # of its survey


@dataclass(frozen=True)
class Aggregator:
    members: tuple[Member, ...] = ()

    @property
    def set_aside(self) -> set[int]:
        return {member.node for member in self.members if not member.weight}

    def weighed(self, answers: Mapping[int, Any]) -> dict[int, Any]:
        """The answers that count, each for its node's weight."""
        members = self._of(answers).values()
        return {one.node: scaled(answers[one.node], one.weight) for one in members if one.weight}

    def surveyed(
        self, question: Question[Any], answers: Mapping[int, Any]
    ) -> tuple["Aggregator", dict[int, Verdict]]:
        """With the sizes that these answers claim."""
        claims = {node: own for node, one in answers.items() if (own := question.claim(one))}
        if not claims:
            return self, {}
        counts = np.array([(own.clients, own.rows) for own in claims.values()])
        usual = np.median(counts, axis=0)
        sizes = (counts / np.where(usual > 0, usual, np.inf)).max(1).tolist()
        members, verdicts = self._of(claims), {}
        by_mark = {one.mark: one for one in self.members}
        for (node, claim), size in zip(claims.items(), sizes, strict=True):
            old = members[node]
            if claim.mark and claim.mark != old.mark:  # its data, or its id, may have changed
                old = replace(by_mark.get(claim.mark) or Member(node, claim.clients), node=node)
            if old.clients and claim.clients > NODES.reach * old.clients:
                verdicts[node] = Verdict(MISCOUNTED, 0)
            members[node] = replace(old, size=max(size, old.size), mark=claim.mark or old.mark)
        return self._with(members), verdicts

    def judged(self, verdicts: Mapping[int, Verdict]) -> tuple["Aggregator", dict[int, str]]:
        """With these verdicts, and those of them that are news."""
        members, news = self._of(verdicts), {}
        for node, (cause, weight) in verdicts.items():
            if weight < members[node].weight or not members[node].named:
                news[node] = cause
            members[node] = replace(
                members[node], weight=min(weight, members[node].weight), named=True
            )
        return self._with(members), news

    def total(
        self, question: Question[Any], answers: Mapping[int, Any]
    ) -> tuple[Any, list[int] | None]:
        """Of `weighed` answers, and the nodes that were held back most in it, if it shows them."""
        if not (question.bounded and suspected(len(answers))):
            return total(answers.values()), [] if question.bounded else None
        sizes = np.array([one.size * one.weight for one in self._of(answers).values()])
        measured = [question.measured(answer) for answer in answers.values()]
        summed, weights = bounded_total([*answers.values()], measured, sizes)
        if weights is None:  # scores alone
            return summed, None
        # One small node among many may well be far, and would have swayed nothing.
        notable = weights < NODES.notable * np.minimum(
            1, 2 * NODES.one_in * sizes.clip(1) / sizes.sum()
        )
        return summed, [node for node, own in zip(answers, notable, strict=True) if own]

    def _of(self, nodes: Mapping[int, Any]) -> dict[int, Member]:
        """One that missed the survey is taken to be of the usual size."""
        known = {member.node: member for member in self.members}
        return {node: known.get(node) or Member(node) for node in nodes}

    def _with(self, members: dict[int, Member]) -> "Aggregator":
        return Aggregator((*({one.node: one for one in self.members} | members).values(),))
