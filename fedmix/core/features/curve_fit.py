"""Ridge regression of the shared curves from Gram matrices, with held-out folds as the judges."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.core.features.curves import Curves

RIDGES = torch.logspace(-1, 5, 13, dtype=torch.float64)  # in rows
UNIT_VARIANCES = 1e-3, 0.3, 10.0  # a unit's prior variance over a ramp's: from additive to not
LEAST_GAIN, CHANCE_ROWS = 0.005, 10.0  # a part of the line's loss, and so many rows' losses more
DAMPING = 1e-6  # on the line, for a fold that lacks some direction


@dataclass(frozen=True)
class CurveFit:
    weights: Tensor  # (F + 1, m, p + H) of the line and the curves: without each fold, then on all
    trends: Tensor  # (F + 1, m, p) the lines through the curves alone
    worthwhile: bool  # whether held-out clients gain by the curves

    @staticmethod
    def of(grams: Tensor, basis: Curves, rows: float) -> "CurveFit":
        """From each fold's and predictor's (F, m) Gram matrices of [p columns, basis, response]."""
        units, terms = len(basis.biases), basis.size
        line, total = grams.shape[2] - terms - 1, grams.sum(0)
        training = torch.cat([total - grams, total[None]])
        # The line has no penalty, so it is solved for, and what it explains is taken out.
        own = training[..., :line, :line] + DAMPING * torch.eye(line)
        on_line = torch.linalg.solve(own, training[..., :line, line:])
        rest = training[..., line:, line:] - training[..., line:, :line] @ on_line
        paths = [rest.new_zeros(*rest.shape[:2], terms, 1)]
        for variance in UNIT_VARIANCES:
            scales = torch.ones(terms).double()
            scales[terms - units :] = variance**0.5
            paths.append(_ridge_path(rest, scales))
        curves = torch.cat(paths, 3)
        weights = torch.cat([on_line[..., -1:] - on_line[..., :-1] @ curves, curves], 2)
        residuals = torch.nn.functional.pad(-weights[:-1], (0, 0, 0, 1), value=1.0)
        losses = (residuals * (grams @ residuals)).sum((1, 2))  # (F, choices); the first is a line
        best = int(losses.sum(0).argmin())
        gains, needed = losses[:, 0] - losses[:, best], LEAST_GAIN + CHANCE_ROWS / max(rows, 1)
        worthwhile = (gains >= 0).all() and gains.sum() > needed * losses[:, 0].sum()
        trends = (on_line[-1, ..., :-1] @ curves[..., best, None])[..., 0]
        return CurveFit(weights[..., best], trends, bool(worthwhile))

    def coefficients(self, columns: Tensor) -> Tensor:
        """(F + 1, 1 + d + H, m) as `Curves` holds them. The (1 + d, p) `columns` unwhiten."""
        return torch.cat([-self.trends @ columns.T, self.weights[..., columns.shape[1] :]], 2).mT


def _ridge_path(grams: Tensor, scales: Tensor) -> Tensor:
    """(..., H, ridges) the solutions, when the weights have these prior standard deviations."""
    values, vectors = torch.linalg.eigh(grams[..., :-1, :-1] * scales.outer(scales))
    vectors = scales[:, None] * vectors
    return vectors @ (vectors.mT @ grams[..., :-1, -1:] / (values.clamp(min=0)[..., None] + RIDGES))
