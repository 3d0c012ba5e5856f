import json
import os
import socket
import subprocess
import sys

import pytest

from examples.distributed import fleet, independent

# A gloo thread that outlives the script aborts the exit only now and then, so look for the thread itself.
RUN_AND_CHECK_THREADS = """
import pathlib, runpy, sys
runpy.run_path(sys.argv.pop(1), run_name="__main__")
assert not any("gloo" in name.read_text() for name in pathlib.Path("/proc/self/task").glob("*/comm"))
"""


pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named as on Linux")


def output_of_two_ranks(*script):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.check_output([*torchrun, *script], env=environment, text=True, timeout=240)


@pytest.mark.slow
def test_sharded_fits_are_those_of_each_series_alone():
    rows = list(map(json.loads, output_of_two_ranks(independent.__file__, "--series=3").splitlines()))
    expected = [independent.forecasts([number])[number] for number in range(3)]
    assert [[row["mean"], row["stddev"]] for row in rows] == [pytest.approx(each, abs=0.01) for each in expected]


@pytest.mark.slow
def test_two_ranks_give_the_gradient_of_one_process_over_all_series():
    script = ["--no-python", sys.executable, "-c", RUN_AND_CHECK_THREADS, fleet.__file__]
    output = output_of_two_ranks(*script, "--series=5", "--length=900", "--steps=2")
    sharded, model = json.loads(output.splitlines()[0]), fleet.Fleet().double()
    loss = -model(*fleet.load(range(5), 900)) / (5 * 900)
    loss.backward()
    assert sharded["loss"] == pytest.approx(loss.item(), rel=1e-10)
    assert sharded["gradient"] == pytest.approx([parameter.grad.item() for parameter in model.parameters()], rel=1e-8)
