"""From Open-PSA files to ranked importances, cut sets, slopes by parameter and an interval.

Without files it reads cooling_water.xml, a made-up system, for a mission of 72 hours.
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np

from jaxrel import io

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", help="the XML files of one model")
parser.add_argument("--top", help="the gate to analyse")
parser.add_argument("--mission-time", type=float, help="if the model needs one")
options = parser.parse_args()
if not options.files:
    options.files = [Path(__file__).with_name("cooling_water.xml")]
    options.mission_time = 72 if options.mission_time is None else options.mission_time

model = io.read_open_psa_model(options.files, top=options.top, mission_time=options.mission_time)
if folded := model.structure.folded:
    print(f"Folded flags: {folded}\n")
print(model.importance())

cuts = model.structure.minimal_cut_sets()
print(f"\n{cuts.count:,} minimal cut sets; by order, {cuts.count_by_order}. The shortest:")
for cut in itertools.islice(cuts, 5):
    print(" ", " and ".join(sorted(map(str, cut))))

# The elasticity is the percentage by which the top event moves as a parameter rises 1 %.
risk, values, units = float(model.unreliability()), model.parameters, model.units
slopes = model.derivatives()
print(f"\n{'parameter':24}{'value':>10} {'unit':8}{'slope':>12}{'elasticity':>12}")
for name in sorted(slopes, key=lambda name: -abs(slopes[name] * values[name]))[:15]:
    elasticity = slopes[name] * values[name] / risk if risk else np.nan
    unit = units.get(name, "")
    print(f"{name:24}{values[name]:10.4g} {unit:8}{slopes[name]:12.4g}{elasticity:12.4f}")

if distributions := model.distributions:
    random = np.random.default_rng(0)
    draws = {name: x.rvs(10_000, random_state=random) for name, x in distributions.items()}
    low, high = np.quantile(model.unreliability(draws), [0.05, 0.95])
    print(f"\nOver the {len(draws)} deviates, 90 % of draws lie in [{low:.3g}, {high:.3g}].")
