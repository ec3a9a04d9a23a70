"""Stiff sparse chains, solved on the host where steps at the fastest rate would be too many."""

from jaxrel._numerics.sparse.stiff.functions import Handover, Transient
from jaxrel._numerics.sparse.stiff.host import on_host
from jaxrel._numerics.sparse.stiff.timeless import (
    either,
    limiting_distribution,
    mixes_slowly,
    transient_times,
)
