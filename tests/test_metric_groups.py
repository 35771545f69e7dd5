"""Three real processes, in the groups {0, 1} and {2}. As a script: test_metric_groups.py FOLDER."""

import os
import subprocess
import sys
from datetime import timedelta

import torch
import torch.distributed as dist

from flowlayers.metrics import EnergyDistance, SampleQuality, energy_distance, sample_quality


def rows_of(ranks):
    """Particles and a target, whose numbers of rows and whose distance differ between ranks."""
    parts = []
    for rank in ranks:
        x, y = torch.randn(2, 9 + rank, 2, generator=torch.Generator().manual_seed(rank))
        parts.append(torch.stack([x, y + rank]))
    return torch.cat(parts, 1)


def work(rank, folder):
    options = {"rank": rank, "world_size": 3, "timeout": timedelta(seconds=120)}
    dist.init_process_group("gloo", f"file://{folder}/meeting", **options)
    members = [[0, 1], [2]]
    group = [dist.new_group(ranks) for ranks in members][rank // 2]
    ours, pooled = rows_of([rank]), rows_of(members[rank // 2])
    for metric, expected in [
        (EnergyDistance(), energy_distance(*rows_of(range(3)))),
        (EnergyDistance(process_group=group, compute_on_cpu=True), energy_distance(*pooled)),
        (EnergyDistance(process_group=group, gather=False), energy_distance(*ours)),
        (SampleQuality(process_group=group), sample_quality(*pooled)),
    ]:
        metric(*ours)
        torch.testing.assert_close(metric.compute(), expected)
    dist.destroy_process_group()


def test_each_group_gets_its_own_value(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, tmp_path]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    torch.multiprocessing.start_processes(work, (sys.argv[1],), 3, start_method="fork")
