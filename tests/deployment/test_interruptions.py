"""Ctrl-C."""

import pytest

from tests.deployment.test_fresh_process import run

INTERRUPTED = """
import os, signal, sys, threading, time, torch
from tests.support import make_model, value_and_gradient
torch.set_default_dtype(torch.float64)
torch.set_num_threads(2)
# A shell's background jobs inherit an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
x = torch.rand(100_000)
model = make_model(x, torch.sin(9 * x), nu=0.5)

def interrupted_after(seconds):
    sender = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    try:
        sender.start()
        deadline = time.monotonic() + seconds + 30
        while time.monotonic() < deadline:
            value_and_gradient(model)
    except KeyboardInterrupt:
        return True
    finally:
        # An interrupt can fall between the two halves of any `with`, torch's own too.
        torch.set_grad_enabled(True)

assert all(interrupted_after(seconds) for seconds in {delays})
value = value_and_gradient(model)[0]
assert value == value_and_gradient(make_model(x, torch.sin(9 * x), nu=0.5))[0] and torch.get_num_threads() == 2
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


@pytest.mark.slow
@pytest.mark.parametrize("first", [0.02, 0.3])
def test_ctrl_c_always_arrives_and_leaves_the_model_usable(first):
    run(INTERRUPTED.format(delays=f"[{first}, 0.1, 0.2, 0.5, *(0.002 + step / 30_000 for step in range(600))]"))
