"""From a table of services to the cheapest way to bring the risk of a missed month under 5 %.

The target is 99.9 % a month. Give a file name to save a picture of the risk before and after.
"""

import csv
import sys

import jax

import jaxrel
from jaxrel import markov, plot
from jaxrel.studies import at_most, logarithmic_cost

MONTH = 720.0  # hours
BUDGET = 0.001 * MONTH
# A service passes control to any that it calls, with equal chances. Its outages are per 1,000
# hours of its own running, and `weeks` of work divide them by e.
TABLE = """\
service,call_ms,calls,outages,repair_minutes,weeks
gateway,2,auth catalog,1.0,5,2
auth,5,catalog orders,2.0,10,3
catalog,12,database gateway,1.5,15,2
orders,20,payments database,3.0,20,4
payments,80,database,2.5,30,8
database,8,gateway,1.2,60,6
"""
SERVICES = {row["service"]: row for row in csv.DictReader(TABLE.splitlines())}


def column(name: str, unit: float = 1.0) -> dict[str, float]:
    return {service: float(row[name]) * unit for service, row in SERVICES.items()}


def shop(outages: dict[str, jax.Array] | dict[str, float]) -> markov.StructuralModel:
    hours, transfers = column("call_ms", 1 / 3.6e6), {}
    for service, row in SERVICES.items():
        called = row["calls"].split()
        transfers |= {(service, other): 1 / hours[service] / len(called) for other in called}
    repairs = column("repair_minutes", 1 / 60)
    recovery = {
        name: markov.Recovery(mean=mean, resume="gateway") for name, mean in repairs.items()
    }
    return markov.StructuralModel(transfers, "gateway", primary=outages, recovery=recovery)


def risk(outages: dict[str, jax.Array]) -> jax.Array:
    return shop(outages).downtime_sf(MONTH, BUDGET)


def describe(title: str, model: markov.StructuralModel) -> None:
    print(
        f"{title}: {60 * model.expected_downtime(MONTH):.1f} minutes down in the mean month, and "
        f"{60 * model.downtime_quantile(MONTH, 0.95):.1f} in the worst of 20. "
        f"{model.downtime_sf(MONTH, BUDGET):.1%} of months exceed the {60 * BUDGET:.1f} allowed.\n"
    )


def main(picture: str | None = None) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    today = column("outages", 1e-3)
    describe("Today", shop(today))

    weeks = logarithmic_cost(today, weight=column("weeks"))
    bounds = {name: (rate / 100, rate) for name, rate in today.items()}
    plan = jaxrel.allocate(weeks, today, subject_to={"risk": at_most(risk, 0.05)}, bounds=bounds)
    print(plan, end="\n\n")
    describe(f"After {plan.objective:.1f} weeks of work", shop(plan.parameters))

    if picture:
        models = {"today": shop(today), "planned": shop(plan.parameters)}
        ax = plot.downtime_sf(models, MONTH, 3.0, budget=BUDGET)
        ax.set_xlabel("hours down in a month")
        ax.figure.savefig(picture)
    return plan.parameters


if __name__ == "__main__":
    main(*sys.argv[1:2])
