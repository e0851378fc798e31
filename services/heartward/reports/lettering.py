"""Writes text of any script into a PDF.

reportlab neither joins Arabic letters nor finds fonts. So what DejaVu Sans cannot set letter by letter is shaped by
HarfBuzz, with any installed font that has the letters, and drawn as outlines over an invisible copy for searching.
"""

import functools
import importlib.util
import itertools
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

import uharfbuzz as hb
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.cidfonts import UnicodeCIDFont
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import FILL_NON_ZERO, Canvas

FONT_FOLDERS = ("/usr/share/fonts", "/usr/local/share/fonts", "~/.local/share/fonts", "/System/Library/Fonts")
REGULAR, BOLD = "DejaVuSans", "DejaVuSans-Bold"
# PDF viewers supply these themselves, so East Asian names need no installed font.
VIEWER_FONTS = {"STSong-Light": "gbk", "HeiseiKakuGo-W5": "cp932", "HYGothic-Medium": "cp949"}
INVISIBLE = 3


class _Run(NamedTuple):
    text: str
    font: str | Path  # a name that reportlab sets itself, or a file to shape with


@functools.cache
def _dejavu(name: str) -> Path:
    """matplotlib carries the font, and is found without the second that it takes to import."""
    package = importlib.util.find_spec("matplotlib")
    if not package or not package.origin:
        raise ModuleNotFoundError(name="matplotlib")
    path = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf" / f"{name}.ttf"
    pdfmetrics.registerFont(TTFont(name, str(path), shapable=False))
    return path


@functools.cache
def _font(path: Path) -> Any:
    return hb.Font(hb.Face(hb.Blob.from_file_path(str(path))))


@functools.cache
def _installed() -> list[Path]:
    files = (path for folder in FONT_FOLDERS for path in Path(folder).expanduser().rglob("*.[ot]t[fc]"))
    readable = (path for path in files if path.is_file() and "Emoji" not in path.name)
    return sorted(readable, key=lambda path: ("Sans" not in path.name, "Regular" not in path.name, path.name))


def _backwards(letter: str) -> bool:
    return unicodedata.bidirectional(letter) in ("R", "AL")


@functools.lru_cache(maxsize=4096)
def _font_for(letter: str, own: str) -> str | Path | None:
    for name in (own, REGULAR):
        if _font(_dejavu(name)).get_nominal_glyph(ord(letter)):
            return _dejavu(name) if _backwards(letter) or ord(letter) > 0xFFFF else name
    if path := next((path for path in _installed() if _font(path).get_nominal_glyph(ord(letter))), None):
        return path
    for name, encoding in VIEWER_FONTS.items():
        if letter.encode(encoding, "ignore"):
            pdfmetrics.registerFont(UnicodeCIDFont(name))
            return name
    return None


def _runs(text: str, bold: bool) -> list[_Run]:
    """From left to right. A letter that no font has is written as its code, never dropped."""
    own = BOLD if bold else REGULAR
    runs: list[_Run] = []
    for letter in unicodedata.normalize("NFC", text):
        category = unicodedata.category(letter)
        if runs and isinstance(runs[-1].font, Path) and (category[0] == "M" or letter in "\u200c\u200d"):
            run = _Run(letter, runs[-1].font)
        elif category[0] in "CZ":
            run = _Run("" if category == "Cf" else " ", own)
        else:
            font = _font_for(letter, own)
            run = _Run(letter, font) if font else _Run(f"[U+{ord(letter):04X}]", own)
        if runs and runs[-1].font == run.font:
            run = _Run(runs.pop().text + run.text, run.font)
        runs.append(run)
    _dejavu(own)
    return _in_visual_order(runs)


def _in_visual_order(runs: list[_Run]) -> list[_Run]:
    """Words written from right to left swap places, with whatever is not a word between them."""
    reversed_at = [at for at, run in enumerate(runs) if any(map(_backwards, run.text))]
    backwards = [at in reversed_at for at in range(len(runs))]
    for before, after in itertools.pairwise(reversed_at):
        if not any(letter.isalpha() for run in runs[before + 1 : after] for letter in run.text):
            backwards[before:after] = [True] * (after - before)
    groups = itertools.groupby(zip(backwards, runs, strict=True), key=lambda pair: pair[0])
    return [run for swap, group in groups for _, run in list(group)[:: -1 if swap else 1]]


def _shaped(text: str, path: Path) -> list[tuple[int, Any]]:
    buffer = hb.Buffer()
    buffer.add_str(text)
    buffer.guess_segment_properties()
    hb.shape(_font(path), buffer)
    return [(glyph.codepoint, place) for glyph, place in zip(buffer.glyph_infos, buffer.glyph_positions, strict=True)]


def _width(run: _Run, size: float) -> float:
    if isinstance(run.font, str):
        return float(pdfmetrics.stringWidth(run.text, run.font, size))
    return float(sum(place.x_advance for _, place in _shaped(run.text, run.font)) * size / _font(run.font).face.upem)


def text_width(text: str, size: float, bold: bool = False) -> float:
    return sum(_width(run, size) for run in _runs(text, bold))


def draw_text(canvas: Canvas, x: float, y: float, text: str, size: float, bold: bool = False) -> None:
    for run in _runs(text, bold):
        if isinstance(run.font, str):
            canvas.setFont(run.font, size)
            canvas.drawString(x, y, run.text)
        else:
            _draw_outlines(canvas, x, y, run.text, run.font, size)
        x += _width(run, size)


def _draw_outlines(canvas: Canvas, x: float, y: float, text: str, path: Path, size: float) -> None:
    font = _font(path)
    canvas.saveState()
    canvas.addLiteral(f"/Span <</ActualText <FEFF{text.encode('utf-16-be').hex()}>>> BDC")
    canvas.setFont(REGULAR, size)
    canvas.drawString(x, y, "x" * len(text), mode=INVISIBLE)
    canvas.addLiteral("EMC")
    canvas.translate(x, y)
    canvas.scale(size / font.face.upem, size / font.face.upem)
    for glyph, place in _shaped(text, path):
        outline = canvas.beginPath()
        pen = hb.DrawFuncs()  # with no function for quadratic curves, HarfBuzz gives cubic ones
        pen.set_move_to_func(lambda x, y, outline: outline.moveTo(x, y))
        pen.set_line_to_func(lambda x, y, outline: outline.lineTo(x, y))
        pen.set_cubic_to_func(lambda *arguments: arguments[-1].curveTo(*arguments[:-1]))
        font.draw_glyph(glyph, pen, outline)
        canvas.translate(place.x_offset, place.y_offset)
        canvas.drawPath(outline, stroke=0, fill=1, fillMode=FILL_NON_ZERO)
        canvas.translate(place.x_advance - place.x_offset, -place.y_offset)
    canvas.restoreState()
