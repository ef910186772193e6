"""How figures are written."""

import statistics


def spread(values: list[float]) -> list[float]:
    return [min(values), statistics.median(values), max(values)]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def summary(values: list[float]) -> str:
    low, median, high = map(figure, spread(values))
    return f"{median} ({low}-{high})"
