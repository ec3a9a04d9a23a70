"""Work that is shared among threads still gets done when Python's pools have shut down."""

import subprocess
import sys

import numpy as np
from scipy import stats

AT_EXIT = """
import atexit
import jax, numpy as np
import jaxrel
from jaxrel import blocks

jax.config.update("jax_enable_x64", True)
vote = blocks.k_of_n(50, *range(100))

def work():
    print(vote.reliability(np.full((10_000, 100), 0.4))[-1])
    print(*jaxrel.sweep(lambda p: p["x"] ** 2, {"x": np.arange(4.0)}).values)

work()
atexit.register(work)
"""


def test_batches_and_sweeps_after_the_main_thread_has_ended():
    done = subprocess.run([sys.executable, "-c", AT_EXIT], capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    expected = [stats.binom.sf(49, 100, 0.4), 0, 1, 4, 9] * 2
    np.testing.assert_allclose(np.array(done.stdout.split(), float), expected, rtol=1e-12)
