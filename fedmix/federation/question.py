"""A stage asks a question, the nodes answer it, and the stage advances on the answers' sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from torch import Tensor

from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.mixture.validation import Standing
from fedmix.errors import require
from fedmix.federation.context import FitContext
from fedmix.federation.view import NodeView
from fedmix.schema import Target

A = TypeVar("A")

MOST_COMPONENTS = 4096  # in one question
ATTEMPTS = 3  # at one question, if it needs every node or falls short of the quorum


class Claim(NamedTuple):
    """What a node says of its size."""

    clients: float
    rows: float
    mark: str = ""  # in a survey: a digest of its data, by which a resumed run knows it again


class Verdict(NamedTuple):
    """On a node."""

    cause: str
    weight: float = 1.0  # of its answers from now on; 0 sets it aside


@dataclass(frozen=True)
class Question(Generic[A]):
    """It declares all that nodes and transport need to know of it, so they name no question."""

    answer_type: ClassVar[Any]
    for_all: ClassVar[bool] = False  # every node should answer: none is sampled out or given up
    private: ClassVar[bool] = False  # it is part of a private fit
    free: ClassVar[bool] = False  # it is private, but tells only what is taken as public
    asks_labels: ClassVar[bool] = False  # of categories or classes
    bounded: ClassVar[bool] = False  # the aggregator bounds each node's part in its sums
    form: ClassVar[Any] = None  # of its masked sum, if that is not to follow from the whitening

    def answer(self, view: NodeView) -> A:
        raise NotImplementedError

    def check(self, width: int) -> None:
        """Refuse what a sound server would not ask of batches with `width` whitened columns."""

    def is_possible(self, answer: A) -> bool:
        """Whether any rows could give this answer, as far as its sums show."""
        return True

    def claim(self, answer: A) -> Claim | None:
        return None

    def measured(self, answer: A) -> A:
        """In the units in which it is `bounded`."""
        return answer

    @property
    def columns(self) -> int:
        """How many it reads before they are whitened."""
        return 0

    @property
    def delivery(self) -> tuple[Fitted, tuple[Standing, ...]] | None:
        """In a fit's last question: the model, and how it compared with others."""
        return None


@dataclass(frozen=True)
class Stage(Generic[A]):
    """The server's state within one stage."""

    name: ClassVar[str]
    interruptible: ClassVar[bool] = False  # whether it ends when the exchanges run out

    def ask(self, context: FitContext) -> Question[A]:
        raise NotImplementedError

    def advance(self, answer: A, context: FitContext) -> Self:
        raise NotImplementedError

    def audit(self, answers: Mapping[int, A], context: FitContext) -> dict[int, Verdict]:
        """Of the nodes that do not fit in, if the server can read their answers apart."""
        return {}

    @property
    def thorough(self) -> bool:
        """Whether its next question should go round all the nodes, where they are sampled."""
        return False

    def cost(self, context: FitContext) -> float:
        """What its next question takes of the privacy budget."""
        return 0.0

    def target(self, context: FitContext) -> Target | None:
        """Whose rows the nodes are to take. None takes them all."""
        return context.target

    @property
    def done(self) -> bool:
        raise NotImplementedError

    @property
    def objective(self) -> float | None:
        """The log-likelihood per row, if the last answer showed it."""
        return None


def expect_shapes(*pairs: tuple[Tensor, tuple[int, ...]]) -> None:
    require(all(tensor.shape == shape for tensor, shape in pairs), "an array has the wrong shape")


def expect_mixtures(mixtures: Sequence[Mixture], width: int) -> None:
    """Of a modest size, and for batches with `width` whitened columns."""
    expect_modest(sum(map(len, mixtures)))
    require(all(one.columns == width for one in mixtures), "an array has the wrong shape")


def expect_modest(count: int, most: int = MOST_COMPONENTS) -> None:
    require(0 < count <= most, "it asks for an absurd amount of work")
