"""One question of a secure fit: the rounds of its masked sum, an exchange for each.

The first two rounds of the next sum travel with the last two of this one, so a sum costs two
exchanges. A round is repeated for the nodes that missed it. Once a sum is unmasked, those who
missed it are not asked again: the difference of two sums would be their own answers.
"""

from dataclasses import dataclass, field
from typing import Any

from flwr.app import Message, RecordDict

from fedmix.federation.secure_sum.cohort import Cohort
from fedmix.federation.secure_sum.forms import Form, first_form
from fedmix.federation.secure_sum.messages import Keys, Masked, Revealed, Round, Sealed
from fedmix.federation.secure_sum.packing import Packing
from fedmix.flower import records, rounds
from fedmix.flower.inquiry import Inquiry, Outcome

SET_UP = "keys"  # the stage of an exchange that carries the first two rounds alone


@dataclass
class MaskedInquiry(Inquiry):
    form: Form = field(init=False)
    cohort: Cohort = field(default_factory=Cohort)  # it may come with its first two rounds done
    following: Cohort = field(default_factory=Cohort)
    round: Round = Round.KEYS
    sum: Any = None

    def __post_init__(self) -> None:
        self.form = first_form(self.request.question, self.request.whitening, self.request.largest)

    def begin(self, needed: int) -> "MaskedInquiry":
        """With new keys, unless enough nodes have shared theirs already."""
        if len(self.cohort.sealed) < max(needed, self.cohort.threshold):
            self.cohort = self._cohort()
        self.following = self._cohort()
        self.round = Round.INPUT if self.cohort.sealed else Round.KEYS
        return self

    @property
    def answered(self) -> set[int]:
        return set(self.cohort.answered(self.round))

    @property
    def reached(self) -> set[int]:
        return self.cohort.masked | self.following.keys.keys()

    @property
    def asks(self) -> bool:
        return self.round is Round.INPUT

    def judge(self, needed: int, *, patient: bool) -> Outcome:
        if self.round is Round.KEYS and not self.repeats(False, patient):
            self.faults |= self.cohort.drop_the_demanding()
        unmasking = self.round is Round.UNMASKING
        self.needed = max(self.cohort.threshold, 0 if unmasking else needed)
        short = len(self.answered) < self.needed
        if self.repeats(short, patient and not unmasking):
            return Outcome.UNDER_WAY
        if short:
            return Outcome.SHORT
        self.attempts = 0
        if self.round is Round.INPUT:
            self.faults |= self.following.drop_the_demanding()
        if not unmasking:
            self.round = Round(self.round + 1)
            return Outcome.UNDER_WAY
        packing = self._packing
        sums = packing.unpack(self.cohort.total(packing.size), len(self.cohort.masked))
        self.sum = self.form.read(sums, self.request.question, self.blank)
        if not isinstance(self.sum, Form):
            return Outcome.ANSWERED
        self.form, self.cohort = self.sum, self.following
        self.begin(needed)
        return Outcome.UNDER_WAY

    def by_node(self) -> dict[int, Any]:
        """All nodes stand as one, so none is compared with another, or bounded."""
        return {records.SERVER: self.sum}

    @property
    def _stage(self) -> str:
        return self.stage if self.round >= Round.INPUT else SET_UP

    @property
    def _packing(self) -> Packing:
        return self.form.packing(self.blank)

    def _cohort(self) -> Cohort:
        return Cohort(shares_noise=self.request.question.private)

    def _contents(self, nodes: list[int], most: int) -> dict[int, RecordDict]:
        form = rounds.form_text(self.form) if self.asks else ""
        delivering = self.request.question.delivery is not None
        contents = {}
        for node in nodes:
            orders = [cohort.order(round_, node) for cohort, round_ in self._due(node)]
            asked = self.asks and (node in self.cohort.sealed or delivering)
            if orders:
                question = self.packed if asked else None
                contents[node] = rounds.pack(*orders, request=question, form=form * asked)
        # If no node that is waited for is connected, the exchange is still seen through.
        return contents or {nodes[0]: rounds.pack()}

    def _due(self, node: int) -> list[tuple[Cohort, Round]]:
        """The rounds that this node has yet to answer in this exchange."""
        due = [(self.cohort, self.round)]
        if self.round is Round.INPUT:
            due.append((self.following, Round.KEYS))
        if self.round is Round.UNMASKING and len(self.following.keys) >= self.following.threshold:
            due.append((self.following, Round.SHARES))
        return [(cohort, round_) for cohort, round_ in due if cohort.awaits(round_, node)]

    def _take(self, node: int, reply: Message) -> None:
        for cohort, round_ in self._due(node):
            match round_:
                case Round.KEYS:
                    cohort.take_keys(node, rounds.read(reply.content, Keys))
                case Round.SHARES:
                    cohort.take_sealed(node, rounds.read(reply.content, Sealed))
                case Round.INPUT:
                    cohort.take_masked(node, rounds.read(reply.content, Masked), self._packing.size)
                case Round.UNMASKING:
                    cohort.take_revealed(node, rounds.read(reply.content, Revealed))
