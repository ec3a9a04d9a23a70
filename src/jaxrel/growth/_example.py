"""A small data set to try things on."""

from jaxrel.growth._data import FailureData

_HOURS = (
    *(0.63, 125.71, 89.92, 19.24, 150.64, 458.31, 143.9, 330.51, 101.15, 73.15, 580.32, 521.9),
    *(596.87, 338.8, 222.11, 197.25, 144.31, 850.12, 470.21, 232.46, 170.93, 186.76, 512.54),
    545.38,
)


def example_data() -> FailureData:
    """The 24 times between failures, in hours, of section 1.8 of Olivier Gaudoin's course notes
    on the reliability of systems and software."""
    return FailureData.from_gaps(_HOURS)
