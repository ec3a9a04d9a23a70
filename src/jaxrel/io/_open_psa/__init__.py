"""Fault trees in the Open-PSA Model Exchange Format (MEF).

`files` become elements that know their lines, whose `definitions` are indexed by name. From the
asked gate down, `formulas` makes the structure and `expressions` the probabilities, in their
`units`. `read` joins the two. What that gate does not use is never interpreted.
"""

from jaxrel.io._open_psa.read import read_open_psa, read_open_psa_model
