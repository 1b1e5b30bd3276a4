"""Values as people read them, on the terminal and in the report."""

import math

from ..core.text import printable


def cell(value: object) -> str:
    """Thousands separated, three decimals, a dash for none."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and 0 < abs(value) < 0.001:
        return f"{value:.2g}"
    if isinstance(value, float):
        return f"{value:,.3f}" if abs(value) < 1000 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else printable(str(value))


def counted(number: int, noun: str, plural: str = "") -> str:
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {plural or noun + 's'}"


def size(amount_bytes: int) -> str:
    if amount_bytes >= 1 << 20:
        return f"{amount_bytes / (1 << 20):,.1f} MiB".replace(".0 ", " ")
    return f"{amount_bytes / 1024:,.1f} KiB".replace(".0 ", " ")


def clock(seconds: float) -> str:
    whole = int(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"
