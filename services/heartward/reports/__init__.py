"""The report on a period of monitoring or on a recording, as a printable page and as PDF."""

from heartward.reports.from_database import patient_report
from heartward.reports.model import Report
from heartward.reports.page import render_html
from heartward.reports.pdf import render_pdf

__all__ = ["Report", "patient_report", "render_html", "render_pdf"]
