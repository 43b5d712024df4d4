"""The likelihoods of a row's target. Nothing outside this folder asks which one it has."""

from fedmix.families.family import Family, Terms
from fedmix.families.gaussian import Gaussian
from fedmix.families.student import Student

GAUSSIAN, STUDENT = "gaussian", "student"
FAMILIES: dict[str, Family] = {GAUSSIAN: Gaussian(), STUDENT: Student()}

__all__ = ["FAMILIES", "GAUSSIAN", "STUDENT", "Family", "Terms"]
