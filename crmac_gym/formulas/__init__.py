"""Arithmetic that users write as text. It is checked, and it cannot run code."""

from crmac_gym.formulas.formula import Formula
from crmac_gym.formulas.parser import MOST_CHARACTERS

__all__ = ["MOST_CHARACTERS", "Formula"]
