"""Draws ratios as bars in SVG."""

import math
from html import escape

LEFT, MIDDLE, PER_DOUBLING, ROW = 370, 500, 95, 24


def draw(bars: list[tuple[str, list[float]]]) -> str:
    """Each bar has a label, and the lowest, median and highest advantage of libtaps."""

    def x(ratio: float) -> float:
        return round(max(LEFT, MIDDLE + PER_DOUBLING * math.log2(ratio)), 1)

    height = ROW * (len(bars) + 2)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="940" height="{height}"'
        f' viewBox="-40 0 940 {height}" font-family="sans-serif" font-size="13">'
        '<rect x="-40" width="100%" height="100%" fill="white"/>',
        f'<text x="{MIDDLE - 8}" y="18" text-anchor="end">peer is better</text>',
        f'<text x="{MIDDLE + 8}" y="18">libtaps is better (log scale; lines show the range)</text>',
        f'<path d="M{MIDDLE} 6V{height - 12}" stroke="gray"/>',
    ]
    for place, (label, (low, median, high)) in enumerate(bars, 1):
        y, colour = ROW * place + 18, "#2a7ab0" if median >= 1 else "#d9822b"
        parts += [
            f'<text x="{LEFT - 8}" y="{y + 4}" text-anchor="end">{escape(label)}</text>',
            f'<path d="M{MIDDLE} {y}H{x(median)}" stroke="{colour}" stroke-width="16"/>',
            f'<path d="M{x(low)} {y}H{x(high)}" stroke="black"/>',
            f'<text x="{x(max(high, 1)) + 6}" y="{y + 4}">{median:.2f}x</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
