"""What to tell a user whose formula has a word or a sign that formulas do not know."""

import ast
import math
import re
from collections.abc import Collection

import numpy as np
from scipy import special

PICK_A_USER = "pick a user with a list, as in sum([1, 0] * p)"
FOR_SYNTAX: dict[type[ast.AST], str] = {
    ast.BitXor: "write a power with **",
    ast.FloorDiv: "write floor(x / y)",
    ast.Mod: "write x - y * floor(x / y)",
    ast.MatMult: "write sum(x * y)",
    ast.IfExp: "use where(condition, x, y)",
    ast.Subscript: PICK_A_USER,
    ast.Tuple: "write decimals with a point, and one number for each user as [2, 1]",
    ast.GeneratorExp: "arithmetic already runs over the users, as in sum(p * h)",
    ast.ListComp: "arithmetic already runs over the users, as in sum(p * h)",
    ast.Attribute: "write a function before its value, as in sum(p)",
    ast.Constant: "write a real number, with 1 for true and 0 for false",
    ast.Compare: "compare with < <= > >= == or !=",
}
# For text that Python cannot parse: a pattern, and what to write in its place.
_FOR_TEXT = {
    r"&&|\|\|": "write and, or",
    r"\.[*/^]": "write * / and **, which already work user by user",
    r"~=|<>": "write !=",
    r"!(?!=)": "write not",
    r"(?<![<>=!])=(?!=)": "give just the right-hand side, and compare with ==",
    r"[⁰¹²³⁴-⁹]": "write a power with **",
    r"[₀-₉]": f"write log2 for log₂, and {PICK_A_USER}",
    r"√": "write sqrt(x)",
    r"∑": "write sum(x)",
    r"\|[^|]*\|": "write abs(x)",
    r"[{}]": "group with round brackets",
    r"(?<![\w.])[\d.]+ ?(?!e[-+\d]|and\b|or\b)[^\W\d]|\) ?(?!and\b|or\b)\w": "write each *",
}
_FOR_FUNCTIONS = {
    "ln": "log(x)",
    "lg": "log10(x) or log2(x)",
    "exp2": "2 ** x",
    "expm1": "exp(x) - 1",
    "square": "x ** 2",
    "erf": "1 - erfc(x)",
    "q": "erfc(x / sqrt(2)) / 2",
    "qfunc": "erfc(x / sqrt(2)) / 2",
    "tanh": "1 - 2 / (exp(2 * x) + 1)",
    "sigmoid": "1 / (1 + exp(-x))",
    "expit": "1 / (1 + exp(-x))",
    "round": "floor(x + 0.5)",
    "int": "floor(x), or a comparison as it is",
    "float": "the value as it is",
    "sign": "(x > 0) - (x < 0)",
    "clip": "minimum(maximum(x, low), high)",
    "dot": "sum(x * y)",
    "any": "max(x != 0)",
    "all": "min(x != 0)",
    "count_nonzero": "sum(x != 0)",
    "average": "mean(x)",
    "len": "n_users",
    "logical_and": "x and y",
    "logical_or": "x or y",
    "logical_not": "not x",
}
_FOR_NAMES = {
    "e": "exp(1) for Euler's number",
    "N": "n_users",
    "T": "slot_ms for the slot's length",
    "τ": "tau",
    "θ": "busy",
    "theta": "busy",
    "κ": "pu_activity",
    "snr": "p * h, as gains are over the noise power",
    "noise": "1, as gains are over the noise power",
    "power": "p",
    "sent": "p * w * slot_ms for the energy sent",
    "battery": "b or left for the charge, and battery_uj for the capacity",
    "queue": "q",
    "age": "q if a queue counts the age, or declare age in variables",
    "Q": "q for a queue, and queue_size for its limit",
    "pu_snr": "pu_inr for the PU at the base station, and sensing_snr_db for it at a detector",
}
_SHORTEST_WITH_TYPOS = 3  # one letter away from a shorter word is a different word


def for_unparsed(text: str) -> str | None:
    return next((fix for pattern, fix in _FOR_TEXT.items() if re.search(pattern, text)), None)


def unknown_function(word: str, known: Collection[str]) -> ValueError:
    return _unknown("function", word, known, _FOR_FUNCTIONS.get(word.lower()))


def unknown_name(word: str, known: Collection[str]) -> ValueError:
    indexed = re.fullmatch(r"(\w+?)_?(\d+|[ijk])", word)
    if indexed and indexed[1] in known:
        return _unknown("name", word, known, f"{indexed[1]} for all users, or {PICK_A_USER}")
    return _unknown("name", word, known, _FOR_NAMES.get(word))


def _unknown(kind: str, word: str, known: Collection[str], fix: str | None) -> ValueError:
    meant = [option for option in known if _is_typo(word, option)]
    if fix:
        hint = f" Write {fix}."
    elif len(meant) == 1:
        hint = f" Did you mean {meant[0]!r}?"
    else:
        hint = ""
    return ValueError(f"Unknown {kind} {word!r}.{hint} Choose from: {', '.join(known)}.")


def _is_typo(word: str, option: str) -> bool:
    """Whether one slip turns `option` into `word`, which has no meaning of its own."""
    if len(word) > 1 and word.lower() in (option, option + option[-1]):
        return True
    has_meaning = any(word in dir(library) for library in (np, math, special))
    if has_meaning or word[-1].isdigit() or min(len(word), len(option)) < _SHORTEST_WITH_TYPOS:
        return False
    return bool(_with_a_letter_less(word) & _with_a_letter_less(option))


def _with_a_letter_less(word: str) -> set[str]:
    return {word, *(word[:place] + word[place + 1 :] for place in range(len(word)))}
