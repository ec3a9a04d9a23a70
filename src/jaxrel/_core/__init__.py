"""The compiled CPU core: C++ forms of the three hot loops, and the ways to call them.

The JAX code in `_numerics` defines what each loop computes, and runs wherever the core does not.
"""

from jaxrel._core.calls import CIRCUIT, EXPONENTIAL, UNIFORMIZATION, call
from jaxrel._core.library import (
    accelerator_memory,
    backend,
    cores,
    is_plain,
    leaving_cores_to,
    on_accelerator,
    on_host,
)
from jaxrel._core.lowering import Layout, implement
