"""The report as one printable page, which loads nothing and runs nothing."""

import functools
from importlib import resources

import jinja2

from heartward.reports import model
from heartward.reports.model import Lines, Report


def _path(lines: Lines) -> str:
    return "".join("M" + " ".join(f"{x:.6g} {y:.6g}" for x, y in run.round(2).tolist()) for run in lines.runs)


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["path"] = _path
    return environment.from_string(resources.files("heartward.reports").joinpath("page.html").read_text("utf-8"))


def render_html(report: Report) -> str:
    return _template().render(report=report, model=model)
