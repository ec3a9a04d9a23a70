"""Reliability allocation: the cheapest design that meets a requirement."""

from jaxrel.studies._allocation.costs import logarithmic_cost, mettas_cost, power_cost
from jaxrel.studies._allocation.optimize import allocate, frontier
from jaxrel.studies._allocation.problem import Requirement, at_least, at_most
from jaxrel.studies._allocation.result import Allocation, Frontier
