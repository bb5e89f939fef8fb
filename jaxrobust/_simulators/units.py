"""Whether the unit that a program prints is the one that the problem file states. Nothing is ever converted."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit's size in SI units, and its powers of mass, length, time, current, temperature and angle."""

    size: float
    powers: tuple[int, ...]


def _unit(size: float, kg: int = 0, m: int = 0, s: int = 0, amp: int = 0, kelvin: int = 0, rad: int = 0) -> Unit:
    return Unit(size, (kg, m, s, amp, kelvin, rad))


def _by_spelling(units: dict[str, Unit]) -> dict[str, Unit]:
    return {spelling: unit for spellings, unit in units.items() for spelling in spellings.split()}


_PREFIXES = {"": 1.0, "T": 1e12, "G": 1e9, "M": 1e6, "k": 1e3, "h": 1e2, "da": 10.0, "d": 0.1, "c": 1e-2, "m": 1e-3}
_PREFIXES |= {"u": 1e-6, "\u03bc": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIXES |= {"giga": 1e9, "mega": 1e6, "kilo": 1e3, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_METRIC = _by_spelling(
    {
        "m metre metres meter meters": _unit(1, m=1),
        "g gram grams": _unit(1e-3, kg=1),
        "s sec secs second seconds": _unit(1, s=1),
        "A amp amps ampere amperes": _unit(1, amp=1),
        "K kelvin": _unit(1, kelvin=1),
        "rad radian radians": _unit(1, rad=1),
        "N newton newtons": _unit(1, kg=1, m=1, s=-2),
        "Pa pascal pascals": _unit(1, kg=1, m=-1, s=-2),
        "bar": _unit(1e5, kg=1, m=-1, s=-2),
        "J joule joules Nm": _unit(1, kg=1, m=2, s=-2),
        "eV": _unit(1.602176634e-19, kg=1, m=2, s=-2),
        "W watt watts": _unit(1, kg=1, m=2, s=-3),
        "Wh": _unit(3600, kg=1, m=2, s=-2),
        "Hz hertz": _unit(1, s=-1),
        "V volt volts": _unit(1, kg=1, m=2, s=-3, amp=-1),
        "\u03a9 ohm ohms Ohm": _unit(1, kg=1, m=2, s=-3, amp=-2),
        "F farad farads": _unit(1, kg=-1, m=-2, s=4, amp=2),
        "H henry": _unit(1, kg=1, m=2, s=-2, amp=-2),
        "L l litre litres liter liters": _unit(1e-3, m=3),
    }
)
_POUND_FORCE = 4.4482216152605
_OTHERS = _by_spelling(
    {
        "1 -": _unit(1),
        "% percent": _unit(0.01),
        "ppm": _unit(1e-6),
        "min mins minute minutes": _unit(60, s=1),
        "h hr hour hours": _unit(3600, s=1),
        "day days": _unit(86400, s=1),
        "\u00b0 deg degree degrees": _unit(math.pi / 180, rad=1),
        "rpm": _unit(1 / 60, s=-1),
        "t tonne tonnes": _unit(1e3, kg=1),
        "lb lbs lbm pound pounds": _unit(0.45359237, kg=1),
        "in inch inches": _unit(0.0254, m=1),
        "ft foot feet": _unit(0.3048, m=1),
        "lbf": _unit(_POUND_FORCE, kg=1, m=1, s=-2),
        "kip kips": _unit(1e3 * _POUND_FORCE, kg=1, m=1, s=-2),
        "kgf": _unit(9.80665, kg=1, m=1, s=-2),
        "Nmm": _unit(1e-3, kg=1, m=2, s=-2),
        "psi": _unit(_POUND_FORCE / 0.0254**2, kg=1, m=-1, s=-2),
        "ksi": _unit(1e3 * _POUND_FORCE / 0.0254**2, kg=1, m=-1, s=-2),
        "atm": _unit(101325, kg=1, m=-1, s=-2),
        # These scales have other zeros than the kelvin, so each gets a size that nothing else has.
        "C \u00b0C degC celsius": _unit(-1, kelvin=1),
        "\u00b0F degF fahrenheit": _unit(-5 / 9, kelvin=1),
    }
)
_SYMBOLS = {
    prefix + symbol: Unit(factor * unit.size, unit.powers)
    for prefix, factor in _PREFIXES.items()
    for symbol, unit in _METRIC.items()
} | _OTHERS
_FOLDED_SYMBOLS = {symbol.casefold() for symbol in _SYMBOLS}
_CURRENCIES = {"\u20ac": "EUR", "$": "USD", "\u00a3": "GBP"}
_FACTOR = re.compile(r"(?P<symbol>[^\d^-]+|1|-)\^?(?P<power>-?\d)?")


def _tidy(label: str) -> str:
    """One spelling for powers, products and quotients."""
    label = unicodedata.normalize("NFKC", label).strip().rstrip(".")
    label = label.replace("**", "^").replace("\u2212", "-")
    label = _CURRENCIES.get(label, label)
    label = re.sub(r"(deg|\u00b0)(rees?)?\s+(?=[CF]$)", r"\1", label)
    label = re.sub(r"(?<=[^\W\d]\d)(?=[^\W\d])|(?<=\^\d)(?=[^\W\d])", " ", label)  # As in W/m2K.
    label = re.sub(r"[*.\u00b7\u22c5]|(?<=[^\W\d])-(?=[^\W\d])", " ", label)
    return " ".join(re.sub(r"\s*/\s*", "/", label).split())


def _factors(label: str) -> list[tuple[str, int]] | None:
    """The symbols of a unit with their powers. Everything after a slash divides."""
    numerator, _, denominator = _tidy(label).partition("/")
    factors = []
    for side, sign in ((numerator, 1), (denominator, -1)):
        for word in re.findall(r"[^\s/()]+", side):
            match = _FACTOR.fullmatch(word)
            if match is None:
                return None
            factors.append((match["symbol"], sign * int(match["power"] or 1)))
    return factors


def _parse(label: str) -> Unit | None:
    factors = _factors(label)
    if not factors or any(symbol not in _SYMBOLS for symbol, _ in factors):
        return None
    product = _unit(1)
    for symbol, power in factors:
        unit = _SYMBOLS[symbol]
        powers = tuple(old + power * new for old, new in zip(product.powers, unit.powers, strict=True))
        product = Unit(product.size * unit.size**power, powers)
    return product


def is_unit(label: str) -> bool:
    """Whether a label is made of known units, in any letter case."""
    factors = _factors(label)
    if not factors:
        return False
    return all(symbol.casefold() in _FOLDED_SYMBOLS for symbol, _ in factors)


def differ_in_size(first: str, second: str) -> bool:
    """Whether two labels are known units of one quantity, and of different sizes, as GPa and MPa are."""
    one = _parse(first)
    other = _parse(second)
    if one is None or other is None:
        return False
    return one.powers == other.powers and not math.isclose(one.size, other.size, rel_tol=1e-9)


def are_equal_units(first: str, second: str) -> bool:
    """Whether two labels are known units of one quantity and one size, as N/mm^2 and MPa are."""
    one = _parse(first)
    other = _parse(second)
    if one is None or other is None:
        return False
    return one.powers == other.powers and not differ_in_size(first, second)


def same_unit(printed: str, stated: str) -> bool:
    """Whether two labels surely mean one unit, as N/mm^2, MPA and MPa do, and mPa and MPa do not."""
    if differ_in_size(printed, stated):
        return False
    if are_equal_units(printed, stated):
        return True
    return _tidy(printed).replace("^", "").casefold() == _tidy(stated).replace("^", "").casefold()
