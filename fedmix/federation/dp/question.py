"""The two forms of a private question: noisy sums, and texts that many clients share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from fedmix.federation.dp.noise import Noise, Released
from fedmix.federation.question import Question
from fedmix.federation.secure_sum.forms import FixedPoint, Texts, Union
from fedmix.federation.view import NodeView

NOISY_BITS = 64  # either side of the point in a masked sum, to which each client adds at most 1


@dataclass(frozen=True)
class NoisyQuestion(Question[Any]):
    answer_type: ClassVar[Any] = Released
    private = True
    form: ClassVar[Any] = FixedPoint(NOISY_BITS, NOISY_BITS, exact=False)

    def answer(self, view: NodeView) -> Any:
        assert view.noise is not None
        return self.release(view, view.noise)

    def release(self, view: NodeView, noise: Noise) -> Any:
        return noise.added(self.sums(view), self.shares())

    def sums(self, view: NodeView) -> tuple[Tensor, ...]:
        """Adding or removing any one client moves each of these by a norm of at most 1."""
        raise NotImplementedError

    def shares(self) -> Sequence[float]:
        """Of the cost, for each of the sums, in any unit."""
        return (1.0,)


@dataclass(frozen=True)
class TextQuestion(NoisyQuestion):
    answer_type = Texts
    form = Union()
