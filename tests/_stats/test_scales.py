import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from flowlayers._base.samples import Cloud
from flowlayers._stats.scales import column_scales, logarithms, standardised


@given(st.integers(30, 500), st.integers(1, 40), st.floats(0, 9), st.integers(0, 99))
def test_units_offsets_and_a_code_leave_the_standard_coordinates(n, d, offset, seed):
    torch.manual_seed(seed)
    rows = torch.randn(1, n, d, dtype=torch.float64)
    expected = (rows[:, 1:] - rows.mean(1)) / rows.std(1)
    rows[0, 0, 0] = -1e12
    units = 10 ** torch.linspace(-3, 3, d)[torch.randperm(d)]
    (cloud,) = standardised(Cloud(rows * units + 10**offset))[1]
    torch.testing.assert_close(cloud.points[:, 1:], expected, atol=0.15, rtol=0.15)


def test_huge_and_tiny_units_do_not_overflow():
    units = torch.tensor([1e-30, 1e30])
    scale = column_scales(Cloud(torch.randn(1, 1000, 2) * units)).scale[0, 0]
    torch.testing.assert_close(scale / units, torch.ones(2), atol=0.1, rtol=0)


def test_pixels_keep_their_geometry():
    pixels = torch.tensor(load_digits().data[:400]).float()
    scaled = standardised(Cloud(pixels[None]))[1][0].points[0]
    by_std = pixels / pixels.std(0).clamp_min(1e-9)
    kept = torch.stack([torch.pdist(rows) for rows in (pixels, scaled, by_std)]).corrcoef()[0]
    assert kept[1] > 0.98 and kept[2] < 0.8


def test_principal_components_keep_their_geometry():
    rows = torch.tensor(PCA(30).fit_transform(load_digits().data))
    assert len(column_scales(Cloud(rows[None])).scale.unique()) == 1


def test_one_column_in_another_unit_is_seen_among_many():
    rows = torch.randn(1, 500, 40)
    rows[..., 0] *= 1e-3
    rows[..., 1] *= 1e3
    scaled = standardised(Cloud(rows))[1][0].points[0]
    torch.testing.assert_close(scaled.std(0), torch.ones(40), atol=0.2, rtol=0)


def test_rounding_noise_and_rare_flags_are_not_blown_up():
    values = torch.rand(2000) + 1
    rows = torch.stack([values * 7 / values, torch.zeros(2000), torch.eye(2000)[0]], 1)
    scales, (cloud,) = standardised(Cloud(rows[None]))
    assert scales.varies.flatten().tolist() == [False, False, True]
    assert cloud.points[..., :2].abs().max() < 1e-6 and cloud.points.max() < 11


def test_weights_count_as_copies():
    rows, counts = torch.randn(50, 3), torch.randint(4, (50,))
    weighted = column_scales(Cloud(rows[None], (counts / counts.sum())[None]))
    torch.testing.assert_close(
        weighted, column_scales(Cloud(rows.repeat_interleave(counts, 0)[None]))
    )


def test_logarithms_are_for_skewed_positive_columns():
    z = torch.randn(1000)
    columns = [z.exp(), torch.poisson(3 * (1.5 * z).exp()), z, z + 50, z > 1.5, z.exp() - 1]
    rows = torch.stack([column.float() for column in columns], 1)[None]
    logs = logarithms(Cloud(rows), Cloud(3 * rows))
    assert logs.skewed.flatten().tolist() == [True, True, False, False, False, False]
    torch.testing.assert_close(logs.undo(logs.take(rows)), rows, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_it_can_be_traced(weighted):
    rows = torch.randn(2, 60, 20)
    rows[0, 0, 0] = 1e9
    cloud = Cloud(rows, torch.full((2, 60), 1 / 60) if weighted else None)
    traced = torch.compile(column_scales, backend="eager", fullgraph=True)
    torch.testing.assert_close(traced(cloud), column_scales(cloud))
