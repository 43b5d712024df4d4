import pytest
import torch

from fedmix.apps.scenarios import batch_sizes, population
from tests.support import scenario


def test_the_sizes_are_the_papers():
    assert batch_sizes("separated").bincount()[[2, 16]].tolist() == [204_800, 256]
    assert batch_sizes("scarce").bincount()[[2, 32]].tolist() == [12_800, 256]
    assert population("many", 0).shares[[0, 3, 4, 99]].tolist() == [
        1 / 16,
        1 / 16,
        1 / 128,
        1 / 128,
    ]


@pytest.mark.parametrize("name", ["covariances", "heavy"])
def test_inputs_and_noise_have_the_stated_variances(name):
    truth, sample = scenario(name, d=6, groups=1, sizes=[(2, 100_000)])
    eigenvalues = torch.linalg.eigvalsh(sample.x.T.cov())
    assert eigenvalues.min() > 0.95 and 2 < eigenvalues.max() < 4.2
    assert (sample.y - sample.x @ truth.weights[0]).var() == pytest.approx(1, abs=0.15)
