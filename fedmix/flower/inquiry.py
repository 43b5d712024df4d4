"""One question on its way round: sent to some nodes, and its replies checked."""

import hashlib
import time
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any

from flwr.app import Message, RecordDict

from fedmix.errors import FedmixError, require
from fedmix.federation.aggregation import check_answer
from fedmix.federation.question import ATTEMPTS
from fedmix.federation.request import Request
from fedmix.flower import records
from fedmix.formats.model_file import Exchange
from fedmix.recipes.catalogue import AnyRequest
from fedmix.schema import plain_text

SILENT = "it did not answer in time"


class Outcome(Enum):
    """Of an exchange."""

    ANSWERED = auto()
    SHORT = auto()  # of nodes, for good
    REPEAT = auto()  # at the cost of one of the fit's exchanges
    UNDER_WAY = auto()  # at no such cost


@dataclass
class Inquiry:
    """It may be sent again, to the nodes that missed it. Each sending is one exchange."""

    stage: str
    request: Request[Any]
    largest: float  # no sound answer holds a larger number
    fit: str  # nodes load their data once for each
    turns: int = 1  # exchanges in which it goes to one sample of the nodes after another
    trusting: bool = False  # whether the nodes are the caller's own, whose replies need no check
    attempts: int = 0
    answers: dict[int, tuple[bytes, Any]] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)  # of the last attempt
    unreached: bool = False  # some of those faults may pass
    sent: list[Message] = field(default_factory=list)  # and not yet collected
    sent_at: float = 0.0
    needed: int = 0  # answers, when it was last judged

    @property
    def answered(self) -> set[int]:
        return set(self.answers)

    @property
    def reached(self) -> set[int]:
        """The nodes that are known to have had the question."""
        return self.answered

    @property
    def asks(self) -> bool:
        """Whether its next exchange carries the question."""
        return True

    def send(self, nodes: list[int], most: int, kind: str, group: str, ttl: float) -> list[Message]:
        """To the first of the nodes that have yet to answer."""
        contents = self._contents(nodes, most).items()
        self.sent = [records.message(content, node, kind, group, ttl) for node, content in contents]
        self.sent_at = time.perf_counter()
        return self.sent

    def collect(self, replies: list[Message]) -> Exchange:
        sent, self.sent = self.sent, []
        self.attempts += 1
        # An error about a dead node comes from the SuperLink, so the sender does not name it.
        asked = {message.metadata.message_id: message.metadata.dst_node_id for message in sent}
        self.faults = {message.metadata.dst_node_id: SILENT for message in sent}
        refused = set()
        for reply in replies:
            answering = reply.metadata.reply_to_message_id
            node = asked.get(answering) if answering else reply.metadata.src_node_id
            if node is None or node not in self.faults:
                continue  # a second copy, or a late answer to an earlier question
            if reply.has_error() and reply.error.code != records.REFUSED:
                # Flower's own text may quote the node's data.
                self.faults[node] = f"Flower reports error {reply.error.code}"
                continue
            try:
                self._read(node, reply)
                del self.faults[node]
            except FedmixError as error:
                self.faults[node] = str(error)
                refused.add(node)
        self.unreached = bool(self.faults.keys() - refused)
        back = sum(records.size(reply.content) for reply in replies if reply.has_content())
        distinct = {id(message.content): message.content for message in sent}
        sizes = {key: records.size(content) for key, content in distinct.items()}
        return Exchange(
            stage=self._stage,
            nodes=len(sent) - len(self.faults),
            bytes=sum(sizes[id(message.content)] for message in sent) + back,
            seconds=time.perf_counter() - self.sent_at,
            objective=None,
        )

    def judge(self, needed: int, *, patient: bool) -> Outcome:
        """After `collect`. If `patient`, a question for all waits for those who missed it."""
        self.needed, short = needed, len(self.answers) < needed
        if self.attempts < self.turns or self.repeats(short, patient):
            return Outcome.REPEAT
        return Outcome.SHORT if short else Outcome.ANSWERED

    def by_node(self) -> dict[int, Any]:
        """In an order set by their content, so that rounding ignores ids and arrival."""
        ordered = sorted(self.answers.items(), key=lambda pair: pair[1][0])
        return {node: answer for node, (_, answer) in ordered}

    @property
    def _stage(self) -> str:
        return self.stage

    @cached_property
    def packed(self) -> RecordDict:
        return records.with_fit(
            records.pack(self.request, AnyRequest, self.request.rounded), self.fit
        )

    @cached_property
    def blank(self) -> Any:
        return self.request.blank()

    def repeats(self, short: bool, patient: bool) -> bool:
        """Whether to ask again those who missed this attempt."""
        stragglers = patient and self.request.question.for_all and self.unreached
        return (short or stragglers) and self.attempts < self.turns - 1 + ATTEMPTS

    def _contents(self, nodes: list[int], most: int) -> dict[int, RecordDict]:
        waiting = [node for node in nodes if node not in self.answers][:most]
        if self.turns > 1:  # the last sample is as large as the others
            waiting += [node for node in nodes if node in self.answers][: most - len(waiting)]
        # If all who are left have answered, one is asked again, to see the exchange through.
        return dict.fromkeys(waiting or nodes[:1], self.packed)

    def _read(self, node: int, reply: Message) -> None:
        if reply.has_error():
            raise FedmixError(f"it failed {plain_text((reply.error.reason or '')[:300])}")
        try:
            self._take(node, reply)
        except FedmixError as error:
            raise FedmixError(f"its reply was set aside: {error}") from None

    def _take(self, node: int, reply: Message) -> None:
        answer = records.unpack(reply.content, self.request.question.answer_type, self.largest)
        if not self.trusting:
            check_answer(answer, self.blank)
            require(self.request.question.is_possible(answer), "no rows could have such sums")
        self.answers[node] = _digest(reply), answer


def _digest(reply: Message) -> bytes:
    digest = hashlib.sha256(str(reply.content.config_records["fedmix"]["value"]).encode())
    for _, array in sorted(reply.content.array_records["arrays"].items()):
        digest.update(array.data)
    return digest.digest()
