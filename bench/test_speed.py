"""`pytest bench` times each workload beside its peer, and on the GPU if there is one."""

from functools import partial

import pytest

from .measure import has_gpu
from .workloads import WORKLOADS


@pytest.mark.parametrize("who", ["numpy", "cupy", "peer"])
@pytest.mark.parametrize("name", WORKLOADS)
def test_speed(benchmark, name, who):
    if who == "cupy" and not has_gpu():
        pytest.skip("there is no GPU")
    workload = WORKLOADS[name]()
    benchmark.group = workload.title
    result = benchmark(
        workload.make_peer() if who == "peer" else partial(workload.ours, backend=who)
    )
    benchmark.extra_info["quality"] = workload.quality(result)
    assert len(result) > 0
