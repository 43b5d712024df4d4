"""Every likelihood, under the name that messages and files give it."""

from fedmix.core.families.classes import ManyClasses, TwoClasses
from fedmix.core.families.count import Count
from fedmix.core.families.family import Family
from fedmix.core.families.gaussian import Gaussian
from fedmix.core.families.student import Student
from fedmix.core.families.target_types import CLASSES, COUNTS, MAX_CLASSES, NUMBERS
from fedmix.errors import require

GAUSSIAN, STUDENT = NUMBERS.name, Gaussian.listed_as
FAMILIES: dict[str, Family] = {
    GAUSSIAN: Gaussian(),
    STUDENT: Student(),
    COUNTS.name: Count(),
    CLASSES.likelihood(2): TwoClasses(),
    **{CLASSES.likelihood(count): ManyClasses(count) for count in range(3, MAX_CLASSES + 1)},
}


def family_named(name: str) -> Family:
    """For a name that a message or a file has given."""
    require(name in FAMILIES, "the family is unknown")
    return FAMILIES[name]
