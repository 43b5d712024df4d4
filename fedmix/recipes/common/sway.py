"""How far a tenth of the nodes may move one regression for all, whatever counts they claim.

The other nodes are the judges: their error under that line may rise only so much.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from fedmix.core.policy import NODES
from fedmix.core.robust.gaps import beyond_gap
from fedmix.federation.bounding import suspected
from fedmix.federation.question import Verdict

STEPS = 21  # weights that are tried

SWAYS = (
    "its rows follow another regression than the other nodes', and would raise their newcomers' "
    "error by {:,.0%}. Unless it holds a group of its own, check its columns and their units"
)
OUTWEIGHS = (
    "it claims far more clients than the other nodes, but disagrees with them, so its replies "
    "count for {:.2g} of that; check its data"
)


def swaying(moments: Mapping[int, Tensor], ordered: bool) -> dict[int, Verdict]:
    """From each node's sum of v·vᵀ, where v = [1, x, y] and each client counts once.

    Unless targets are `ordered`, the line compares nodes, but its errors mean nothing.
    """
    if not (faulty := suspected(len(moments))):
        return {}
    lines = Lines([*moments.values()])
    ordinary = (lines.clients.sort().values[-1 - faulty] / lines.clients).clamp(max=1)
    odd = _misfits(lines, ordinary, faulty) & ordered
    judges, verdicts = ordinary * ~odd, {}
    if (rise := lines.rise(ordinary, judges)) > NODES.sway:
        # A group of their own would keep such nodes apart, unless far features lend them leverage.
        leverages = lines.leverages(judges)
        levered = leverages > NODES.reach * leverages[~odd].max()
        doubts = torch.ones_like(ordinary).masked_fill(levered, NODES.doubted)
        cause, ordinary = SWAYS.format(rise), doubts * ordinary
        verdicts = {int(at): Verdict(cause, float(doubts[at])) for at in odd.nonzero()}
    large = lines.clients > NODES.reach * lines.clients.sort().values[-1 - faulty]
    for at, weight in enumerate(_earned(lines, ordinary, judges, large).tolist()):
        if large[at] and weight < 1:
            verdicts[at] = Verdict(OUTWEIGHS.format(weight), weight)
    return {node: verdicts[at] for at, node in enumerate(moments) if at in verdicts}


def _misfits(lines: "Lines", weights: Tensor, faulty: int) -> Tensor:
    """(nodes,) those far from the line of the rest. Far features would pull that line to them."""

    def without_worst(marks: Tensor) -> Tensor:
        return lines.errors(weights * (marks <= marks.sort().values[-1 - faulty]))

    starts = lines.errors(weights), lines.leverages(weights)
    tries = (without_worst(without_worst(marks)) for marks in starts)
    errors = min(tries, key=lambda own: float(own.sort().values[:-faulty].sum()))
    return torch.from_numpy(beyond_gap(errors.sqrt().numpy(), NODES.misfit, most=faulty))


def _earned(lines: "Lines", ordinary: Tensor, judges: Tensor, large: Tensor) -> Tensor:
    """(nodes,) weights, in which `large` nodes count for as much as they agree with the judges."""
    if not large.any():
        return ordinary
    judges = judges * ~large
    scatter, count = lines.scatter(judges), int((judges > 0).sum())
    # A large node may differ as others do. One that leaves them no say must agree within chance.
    plausible = lines.clients[large].sum() <= NODES.most_clients * lines.clients.sum()
    allowed = NODES.sway + NODES.reach * scatter if plausible else NODES.reach * scatter / count
    allowed += lines.rise(ordinary * ~large, judges)
    # From the whole claim, step by step, down to an ordinary size.
    tries = (ordinary.where(~large, ordinary**part) for part in torch.linspace(0, 1, STEPS))
    return next((one for one in tries if lines.rise(one, judges) <= allowed), ordinary)


class Lines:
    """Least squares over nodes that each count for some weight."""

    def __init__(self, moments: list[Tensor]) -> None:
        self.moments, self.clients = moments, torch.stack([own[0, 0] for own in moments])

    def errors(self, weights: Tensor) -> Tensor:
        """(nodes,) each one's mean squared error, under the line of these weights."""
        line, _ = self._solved(weights)
        squares = torch.stack([line @ own @ line for own in self.moments])
        return squares.clamp(min=0) / self.clients

    def leverages(self, weights: Tensor) -> Tensor:
        """(nodes,) how far out each one's features lie."""
        _, inverse = self._solved(weights)
        return torch.stack([(inverse * own[:-1, :-1]).sum() for own in self.moments]) / self.clients

    def rise(self, weights: Tensor, judges: Tensor) -> float:
        """In the error of the `judges`, from their own line to that of these weights."""
        errors, least = (self.errors(own) @ (judges * self.clients) for own in (weights, judges))
        return float((errors / least).nan_to_num(1) - 1)

    def scatter(self, judges: Tensor) -> float:
        """About the `rise` to a typical judge's own line."""
        (line, inverse), counts = self._solved(judges), judges * self.clients
        pulls = torch.stack([own[:-1] @ line / own[0, 0] for own in self.moments])
        apart = counts @ (pulls @ inverse * pulls).sum(1) * counts.sum()
        return float((apart / (counts @ self.errors(judges))).nan_to_num())

    def _solved(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The residual's coefficients, and the inverse of the features' moments."""
        pooled = torch.zeros_like(self.moments[0])
        for own, weight in zip(self.moments, weights.tolist(), strict=True):
            pooled.add_(own, alpha=weight)
        unit = pooled.diagonal()[:-1].rsqrt().nan_to_num(0, 0)
        units = unit.outer(unit)
        inverse = torch.linalg.pinv(pooled[:-1, :-1] * units, hermitian=True) * units
        return pad(-inverse @ pooled[:-1, -1], (0, 1), value=1), inverse
