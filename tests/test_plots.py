import numpy as np
import pytest
import torch
from PIL import Image

import flowlayers as fl
from flowlayers import plots


def test_scatter_leaves_out_padding():
    x, y = torch.randn(2, 5, 3)
    axes = plots.scatter(fl.Samples(x, weights=torch.tensor([1.0, 1, 1, 0, 0])), y).axes[0]
    np.testing.assert_allclose(axes.collections[0].get_offsets(), y[:, :2])
    np.testing.assert_allclose(axes.collections[1].get_offsets(), x[:3, :2])


def test_arrows_are_the_field():
    x, estimator = torch.randn(50, 2), fl.KernelDensity(bandwidth=1.0)
    arrows = plots.field(estimator, x, x + 1, arrows=4).axes[0].collections[-1]
    truth = estimator(x, x + 1, at=torch.tensor(arrows.XY).float())
    np.testing.assert_allclose(np.c_[arrows.U, arrows.V], truth, atol=1e-5)


def test_trajectories_follow_each_particle():
    path = torch.randn(4, 3, 2)
    lines = plots.trajectories(path).axes[0].lines
    np.testing.assert_allclose([line.get_xydata() for line in lines], path.transpose(0, 1))


def test_an_animation_has_a_frame_for_each_step(tmp_path):
    plots.animation(torch.randn(3, 9, 2)).save(tmp_path / "flow.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "flow.gif") as image:
        assert image.n_frames == 3


def test_an_image_grid_lays_rows_side_by_side():
    images = torch.rand(3, 16)
    sheet = plots.image_grid(images, columns=2).axes[0].images[0].get_array()
    np.testing.assert_allclose(sheet[5:9, :4], images[2].view(4, 4))
    with pytest.raises(ValueError, match="shape="):
        plots.image_grid(torch.rand(3, 15))
