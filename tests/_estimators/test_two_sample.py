"""The statistic by which the flow and the callback tell two samples apart."""

import torch
from torch.testing import assert_close

from flowlayers._base.samples import Cloud
from flowlayers._estimators.two_sample import local_agreement


def cloud(n, d):
    return Cloud(torch.randn(1, n, d).double(), torch.rand(1, n).double().softmax(1))


def test_the_local_agreement_is_that_of_a_dense_kernel_within_classes():
    first, second = (cloud(n, 3)._replace(labels=torch.randint(2, (1, n))) for n in (30, 45))
    rows, masses, labels = (
        torch.cat(parts, 1)[0] for parts in zip(first[:3], second[:3], strict=True)
    )
    sides = torch.where(torch.arange(75) < 30, 1.0, -1.0).double()
    found = local_agreement(first, second, torch.tensor([[0.5, 2.0]]).double(), 100)
    for terms, bandwidth in zip(found.terms[0].T, (0.5, 2.0), strict=True):
        kernel = (-((torch.cdist(rows, rows) / bandwidth) ** 2) / 2).exp().fill_diagonal_(0)
        kernel = kernel * masses * (labels[:, None] == labels)
        assert_close(terms, masses / 2 * sides * (kernel @ sides) / kernel.sum(1))


def test_the_agreement_is_in_standard_errors_for_like_samples():
    x, y = torch.randn(2, 400, 80, 2)
    scores = local_agreement(Cloud(x), Cloud(y), torch.full((400, 1), 0.3), 100).scores()
    assert abs(scores.mean()) < 0.25 and 0.75 < scores.std() < 1.2
