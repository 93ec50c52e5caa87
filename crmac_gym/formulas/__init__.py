"""Arithmetic that users write as text. It is checked, and it cannot run code."""

from crmac_gym.formulas.formula import MOST_CHARACTERS, Formula

__all__ = ["MOST_CHARACTERS", "Formula"]
