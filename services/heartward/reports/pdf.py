"""The report as PDF. Text is drawn as it is, and never passes through reportlab's markup."""

import io
import threading
from collections.abc import Iterator

from reportlab.lib.pagesizes import A4
from reportlab.lib.units import mm
from reportlab.pdfgen.canvas import FILL_NON_ZERO, Canvas

from heartward.reports import model
from heartward.reports.charts import box, segment
from heartward.reports.lettering import draw_text, text_width
from heartward.reports.model import WIDTH_MM, Drawing, Label, Lines, Panel, Report, Section, Table

PAGE_WIDTH_MM, PAGE_HEIGHT_MM = A4[0] / mm, A4[1] / mm
TOP_MM, BOTTOM_MM = 14.0, PAGE_HEIGHT_MM - 18.0
TEXT_MM, SMALL_MM, ROW_MM = 3.0, 2.6, 4.4
CAPTION_MM, HEADING_MM, GUTTER_MM = 4.5, 11.0, 3.0
PANELS_ACROSS = 3

# reportlab's fonts are shared by all documents, and are not safe to use from two threads.
_one_at_a_time = threading.Lock()


def render_pdf(report: Report) -> bytes:
    with _one_at_a_time:
        output = io.BytesIO()
        pages = _Pages(Canvas(output, A4, pageCompression=True, lang="en"), report)
        pages.header()
        for section in report.sections:
            pages.section(section)
        pages.finish()
        return output.getvalue()


def _wrapped(text: str, size: float, width: float, bold: bool = False) -> Iterator[str]:
    rest = " ".join(text.split())
    while text_width(rest, size, bold) > width:
        fits = len(rest)
        while fits > 1 and (taken := text_width(rest[:fits], size, bold)) > width:
            fits = max(1, min(fits - 1, int(fits * width / taken) + 1))
        cut = space if (space := rest.rfind(" ", 0, fits + 1)) > 0 else fits
        yield rest[:cut]
        rest = rest[cut:].lstrip()
    yield rest


class _Pages:
    """Places blocks one below the other. Places are in millimetres from the margin and from `_y`."""

    def __init__(self, canvas: Canvas, report: Report) -> None:
        self._canvas, self._report = canvas, report
        self._y: float = TOP_MM
        canvas.setTitle(f"ECG report: {report.subject}".encode(errors="replace").decode())
        canvas.setAuthor("Heartward")
        canvas.setSubject(model.CAUTION)
        self._open_page()

    def header(self) -> None:
        self._paragraph("Heartward ECG report", TEXT_MM, model.BLUE, bold=True)
        self._paragraph(self._report.subject, 5.6, bold=True)
        self._y += 1
        x, height = 0.0, 0.0
        for name, value in self._report.details:
            lines = list(_wrapped(value, TEXT_MM, WIDTH_MM))
            width = max(text_width(text, TEXT_MM) for text in [name, *lines])
            if x and x + width > WIDTH_MM:
                x, self._y, height = 0.0, self._y + height, 0.0
            self._label(Label(x, SMALL_MM, name))
            for row, line in enumerate(lines):
                self._label(Label(x, 6.6 + ROW_MM * row, line, colour=model.INK, size=TEXT_MM))
            x, height = x + width + 6, max(height, ROW_MM * (1 + len(lines)))
        self._y += height

    def section(self, section: Section) -> None:
        first = section.drawings[0].height + CAPTION_MM if section.drawings else 4 * ROW_MM
        self._room(HEADING_MM + first + 2.5 * ROW_MM * len(section.notes))
        self._label(Label(0, 7.5, section.title, colour=model.INK, size=3.8, bold=True))
        self._lines(Lines([segment(0, 9, WIDTH_MM, 9)], model.INK, 0.3))
        self._y += HEADING_MM
        for finding in section.findings:
            colour = model.RED if finding.grave else model.INK
            self._label(Label(1, TEXT_MM, "•", colour=colour, size=TEXT_MM))
            self._paragraph(finding.text, TEXT_MM, colour, finding.grave, indent=5)
        self._y += GUTTER_MM * bool(section.findings)
        for at in range(0, len(section.panels), PANELS_ACROSS):
            self._panels(section.panels[at : at + PANELS_ACROSS])
        for note in section.notes:
            self._paragraph(note, SMALL_MM, model.MUTED)
            self._y += 1.5
        for drawing in section.drawings:
            self._drawing(drawing)
        for table in section.tables:
            self._table(table)

    def finish(self) -> None:
        self._close_page()
        self._canvas.save()

    def _open_page(self) -> None:
        self._y = TOP_MM
        self._canvas.scale(mm, mm)
        self._canvas.translate((PAGE_WIDTH_MM - WIDTH_MM) / 2, PAGE_HEIGHT_MM)
        self._canvas.setLineJoin(1)

    def _close_page(self) -> None:
        """A loose sheet still says whose it is."""
        self._y = BOTTOM_MM + 5
        who = " · ".join([self._report.subject, *(value for _, value in self._report.details[:1])])
        self._label(Label(0, 0, next(_wrapped(who, 2.3, WIDTH_MM - 20)), size=2.3))
        self._label(Label(WIDTH_MM, 0, f"Page {self._canvas.getPageNumber()}", "end", size=2.3))
        self._label(Label(0, 3.4, model.CAUTION, size=2.3))
        self._canvas.showPage()

    def _room(self, height: float) -> bool:
        """Turns the page if the block does not fit, and says whether it did."""
        if self._y + height <= BOTTOM_MM:
            return False
        self._close_page()
        self._open_page()
        return True

    def _label(self, label: Label) -> None:
        shift = {"start": 0.0, "middle": 0.5, "end": 1.0}[label.anchor]
        x = label.x - shift * text_width(label.text, label.size, label.bold)
        self._canvas.setFillColor(label.colour)
        draw_text(self._canvas, x, -self._y - label.y, label.text, label.size, label.bold)

    def _lines(self, lines: Lines) -> None:
        if not lines.runs:
            return
        path = self._canvas.beginPath()
        for run in lines.runs:
            first, *others = ((run + (0, self._y)) * (1, -1)).round(2).tolist()  # noqa: RUF005  (numpy's addition)
            path.moveTo(*first)
            for point in others:
                path.lineTo(*point)
        self._canvas.setStrokeColor(lines.colour)
        self._canvas.setFillColor(lines.colour)
        self._canvas.setLineWidth(lines.width)
        self._canvas.drawPath(path, stroke=int(lines.width > 0), fill=int(not lines.width), fillMode=FILL_NON_ZERO)

    def _paragraph(
        self, text: str, size: float, colour: str = model.INK, bold: bool = False, indent: float = 0
    ) -> None:
        for line in _wrapped(text, size, WIDTH_MM - indent, bold):
            self._room(1.5 * size)
            self._label(Label(indent, size, line, colour=colour, size=size, bold=bold))
            self._y += 1.5 * size

    def _panels(self, panels: list[Panel]) -> None:
        width = (WIDTH_MM + GUTTER_MM) / PANELS_ACROSS - GUTTER_MM
        height = 8 + ROW_MM * max(len(panel.rows) for panel in panels)
        self._room(height)
        for column, panel in enumerate(panels):
            left = column * (width + GUTTER_MM)
            self._lines(Lines([box(left, 0, left + width, height)], model.SHADE))
            self._label(Label(left + 2.5, 5, panel.title, colour=model.BLUE, size=2.9, bold=True))
            for row, (name, value) in enumerate(panel.rows, 1):
                self._label(Label(left + 2.5, 5.2 + ROW_MM * row, name, size=SMALL_MM))
                self._label(Label(left + width - 2.5, 5.2 + ROW_MM * row, value, "end", model.INK, SMALL_MM))
        self._y += height + GUTTER_MM

    def _drawing(self, drawing: Drawing) -> None:
        self._room(CAPTION_MM + drawing.height)
        free = WIDTH_MM - text_width(drawing.caption, SMALL_MM) - GUTTER_MM
        size = min(2.8, free / text_width(drawing.title, 1, bold=True))
        self._label(Label(0, 3, drawing.title, colour=model.INK, size=size, bold=True))
        self._label(Label(WIDTH_MM, 3, drawing.caption, "end", size=SMALL_MM))
        self._y += CAPTION_MM
        for lines in drawing.lines:
            self._lines(lines)
        for label in drawing.labels:
            self._label(label)
        self._y += drawing.height + GUTTER_MM

    def _table(self, table: Table) -> None:
        self._room(2 * ROW_MM)
        self._row(table, table.headings, model.MUTED)
        for row in table.rows:
            if self._room(ROW_MM):
                self._row(table, table.headings, model.MUTED)
            self._row(table, row, model.INK)
        self._y += GUTTER_MM

    def _row(self, table: Table, cells: list[str], colour: str) -> None:
        left = 0.0
        for column, (cell, share) in enumerate(zip(cells, table.widths, strict=True)):
            right = left + WIDTH_MM * share / sum(table.widths)
            if column < table.text_columns:
                self._label(Label(left, 3.1, cell, "start", colour, SMALL_MM))
            else:
                self._label(Label(right, 3.1, cell, "end", colour, SMALL_MM))
            left = right
        self._lines(Lines([segment(0, ROW_MM, WIDTH_MM, ROW_MM)], model.RULE, 0.12))
        self._y += ROW_MM
