"""The two kinds of SVG plot, written directly so that the comparison needs only Python."""

from collections.abc import Mapping, Sequence
from html import escape
from math import floor, log10

Points = Sequence[tuple[float, float]]

WIDTH, MARGIN, PANEL_HEIGHT = 720, 56, 230
COLOURS = ["#0072b2", "#d55e00", "#999999", "#009e73"]


def document(height: int, parts: list[str]) -> str:
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}"'
    head += ' font-family="sans-serif" font-size="13">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])


def text(x: float, y: float, words: str, anchor: str = "start", colour: str = "#222") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{escape(words)}</text>'


def line(points: Points, colour: str, width: float = 1) -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="{width}"/>'


def ticks(top: float) -> list[float]:
    """Round values from zero to just past `top`."""
    power = 10.0 ** floor(log10(max(top, 1e-9) / 4))
    step = next(power * factor for factor in (1, 2, 5, 10) if top / (power * factor) <= 6)
    return [step * index for index in range(floor(top / step) + 2)]


def ratio_bars(title: str, ratios: Mapping[str, float]) -> str:
    left, bottom = 150, 44 + 28 * len(ratios)
    scale = (WIDTH - left - 70) / max([1.0, *ratios.values()])
    parts = [text(left, 22, title)]
    for index, (name, ratio) in enumerate(ratios.items()):
        y, end = 54 + 28 * index, left + ratio * scale
        parts.append(line([(left, y), (end, y)], COLOURS[ratio < 1], 18))
        parts += [text(left - 8, y + 4, name, "end"), text(end + 8, y + 4, f"{ratio:.2f}x")]
    parts.append(line([(left + scale, 38), (left + scale, bottom)], "#222"))
    parts.append(text(left + scale, bottom + 16, "best peer", "middle"))
    return document(bottom + 28, parts)


def panel(
    top: int, title: str, series: Mapping[str, Points], start: float, end: float
) -> list[str]:
    levels = ticks(max(value for points in series.values() for _, value in points))
    bottom = top + PANEL_HEIGHT - 50

    def place(at: float, value: float) -> tuple[float, float]:
        x = MARGIN + (at - start) / (end - start) * (WIDTH - MARGIN - 20)
        return x, bottom - max(value, 0) / levels[-1] * (bottom - top - 12)

    parts = [text(MARGIN, top, title)]
    for level in levels:
        parts.append(line([place(start, level), place(end, level)], "#e4e4e4"))
        parts.append(text(MARGIN - 8, place(start, level)[1] + 4, f"{level:g}", "end"))
    parts += [text(place(at, 0)[0], bottom + 18, f"{at:g}", "middle") for at in ticks(end)[:-1]]
    for colour, points in zip(COLOURS, series.values(), strict=False):
        parts.append(line([place(*point) for point in points], colour, 1.8))
    return parts


def over_time(axis: str, panels: Mapping[str, Mapping[str, Points]]) -> str:
    """Panels one above the other, which share their time axis and their series' names."""
    times = [at for series in panels.values() for points in series.values() for at, _ in points]
    names = zip(COLOURS, next(iter(panels.values())), strict=False)
    parts = [
        text(MARGIN + 150 * at, 20, f"■ {name}", colour=colour)
        for at, (colour, name) in enumerate(names)
    ]
    for index, (title, series) in enumerate(panels.items()):
        parts += panel(50 + index * PANEL_HEIGHT, title, series, min(times), max(times))
    height = 50 + len(panels) * PANEL_HEIGHT
    return document(height, [*parts, text(WIDTH / 2, height - 10, axis, "middle")])
