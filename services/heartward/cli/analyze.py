"""`heartward analyze`: the worker's analysis, on files."""

import itertools
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from heartward.cli.file_options import count, positive, progress_bar, reading, replacing
from heartward.cli.settings import checked
from heartward.errors import UserError

if TYPE_CHECKING:
    from heartward.recordings import Recording
    from heartward.recordings.analysis import Analysis

# Not .atr or .qrs, which would replace the reference annotations of a database analysed into its own folder.
ANNOTATOR = "hwa"


def _method(name: str) -> str:
    from heartward.ecg.published import METHODS

    if name not in METHODS:
        raise ValueError(f"must be one of {', '.join(METHODS)}")
    return name


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...", type=click.Path(readable=False, path_type=Path))
@click.option("--out", required=True, metavar="DIR", type=click.Path(path_type=Path), help="The folder for results.")
@reading
@click.option(
    "--chunk",
    metavar="SECONDS",
    default="300",
    callback=checked(positive),
    help="How much signal the analysis gets at a time. The results do not depend on it.",
)
@click.option("--report", is_flag=True, help="Also write a report, as a page and as PDF.")
@click.option(
    "--method",
    metavar="NAME",
    callback=checked(_method),
    help="A published method instead, for comparison: b-distance, b-glm, c, d, e (see docs/planning.md).",
)
def command(
    files: tuple[Path, ...],
    out: Path,
    lead: int | None,
    fs: float | None,
    units: str | None,
    chunk: float,
    report: bool,
    method: str | None,
) -> None:
    """Find beats and episodes in WFDB (.hea), EDF or CSV recordings.

    Writes DIR/<stem>.json and the WFDB annotation file DIR/<stem>.hwa for each.
    """
    from heartward.recordings import open_recording
    from heartward.recordings.analysis import analyse

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot make the folder {out}: {error.strerror}") from error
    stems = _Stems(files)
    done: set[Path] = set()
    failed = False
    for path in files:
        try:
            with open_recording(path, fs, units, lead) as recording:
                if recording.path.resolve() in done:
                    continue
                with progress_bar(path.name, recording.duration_s) as progress:
                    analysis = analyse(recording, chunk, method, progress)
                stem = stems.take(path.stem)
                _write(recording, analysis, out, stem, report)
                done.add(recording.path.resolve())
                _tell(recording, analysis, out / f"{stem}.json")
        except UserError as error:
            click.echo(f"heartward: {' '.join(str(error).splitlines())}", err=True)
            failed = True
    if failed:
        raise click.exceptions.Exit(2)


class _Stems:
    """Gives a second `100` the stem `100-2`. Some file systems ignore case, so this does too."""

    def __init__(self, files: tuple[Path, ...]) -> None:
        self._given = {path.stem.casefold() for path in files}
        self._taken: set[str] = set()

    def take(self, stem: str) -> str:
        if stem.casefold() in self._taken:
            numbered = (f"{stem}-{number}" for number in itertools.count(2))
            stem = next(name for name in numbered if name.casefold() not in self._taken | self._given)
        self._taken.add(stem.casefold())
        return stem


def _write(recording: "Recording", analysis: "Analysis", out: Path, stem: str, with_report: bool) -> None:
    from heartward.recordings.analysis import write_json
    from heartward.recordings.annotations import annotation_file

    with replacing(out / f"{stem}.json") as file:
        write_json(analysis, file)
    with replacing(out / f"{stem}.{ANNOTATOR}") as file:
        beats = zip(map(float, analysis.beats["t"]), analysis.beats["label"], strict=True)
        file.writelines(annotation_file(analysis.fs, beats, analysis.episodes))
    if with_report:
        from heartward.reports import render_html, render_pdf
        from heartward.reports.from_file import recording_report

        report = recording_report(recording, analysis)
        for suffix, content in (("html", render_html(report).encode(errors="replace")), ("pdf", render_pdf(report))):
            with replacing(out / f"{stem}.{suffix}") as file:
                file.write(content)


def _tell(recording: "Recording", analysis: "Analysis", result: Path) -> None:
    used = ", ".join(signal.name for signal in [*analysis.leads, analysis.pleth] if signal)
    kinds = Counter(episode.kind for episode in analysis.episodes)
    episodes = ", ".join(f"{number} {kind}" for kind, number in kinds.items()) or "no episodes"
    found = f"{count(len(analysis.beats), 'beat')}, {episodes}"
    click.echo(f"{click.format_filename(recording.path)} ({used}): {found} -> {click.format_filename(result)}")
    notes = recording.notes
    if not len(analysis.beats):
        notes = [*notes, f"no beats were found in {used}; if there should be some, check --lead, --units and --fs"]
    for note in notes:
        click.echo(f"heartward: {click.format_filename(recording.path)}: {note}", err=True)
