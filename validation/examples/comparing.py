"""Whether two printouts say the same, allowing for another machine, BLAS or version of R."""

import re
from decimal import Decimal

ROUNDING_LEVEL = Decimal("1e-10")
# The digits after the sixth depend on where an optimiser stopped.
RELATIVE_TOLERANCE = Decimal("1e-6")
_VERSION = re.compile(r"\b\d+(?:\.\d+){2,}\b")
_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")


def same_output(old: str, new: str, *, words_only: bool = False) -> bool:
    """Words must be equal, and numbers equal as far as printed. Spacing does not count."""
    (old_words, old_numbers), (new_words, new_numbers) = _split(old), _split(new)
    if old_words != new_words:
        return False
    return words_only or all(map(_same_number, old_numbers, new_numbers))


def _split(text: str) -> tuple[list[list[str]], list[str]]:
    """The words between the numbers, and the numbers."""
    pieces = _NUMBER.split(_VERSION.sub("VERSION", text))
    return [piece.split() for piece in pieces[::2]], pieces[1::2]


def _same_number(old: str, new: str) -> bool:
    first, second = Decimal(old), Decimal(new)
    size, gap = max(abs(first), abs(second)), abs(first - second)
    if gap == 0 or size < ROUNDING_LEVEL:
        return True
    if old.lstrip("-").isdigit() and new.lstrip("-").isdigit():
        return False
    # A last digit may round the other way, but that is no excuse where it is one of only two.
    last_place = Decimal(10) ** min(first.as_tuple().exponent, second.as_tuple().exponent)
    rounded_apart = gap <= last_place and size >= 100 * last_place
    return rounded_apart or gap <= RELATIVE_TOLERANCE * size
