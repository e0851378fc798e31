"""`heartward evaluate`: scores the analysis against a WFDB database's reference annotations."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from heartward.errors import UserError

if TYPE_CHECKING:
    from heartward.recordings.scoring import Score

MEASURES = ("qrs", "v", "s", "af")


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="FOLDER|RECORD.hea...", type=click.Path(path_type=Path))
@click.option("--lead", type=click.IntRange(min=0), metavar="N", help="Use signal N alone, not all leads.")
@click.option("--annotator", default="atr", show_default=True, help="The suffix of the reference annotations.")
@click.option(
    "--skip",
    type=click.IntRange(min=0),
    default=300,
    show_default=True,
    metavar="SECONDS",
    help="How much of each record's start is not scored.",
)
@click.option("--paced", is_flag=True, help="Also score records with paced beats, which EC57 leaves out.")
@click.option("--method", metavar="NAME", help="A published method instead: b-distance, b-glm, c, d or e.")
@click.option("--json", "as_json", is_flag=True, help="Print counts and percentages as JSON.")
def command(
    paths: tuple[Path, ...], lead: int | None, annotator: str, skip: int, paced: bool, method: str | None, as_json: bool
) -> None:
    """Score beats, V, S and AF by ANSI/AAMI EC57, for each record and in total.

    Each figure is sensitivity / positive predictivity in percent. VF counts the reference episodes of 10 s or more
    in which a VF or VT alarm held.
    """
    from heartward.ecg.published import METHODS
    from heartward.recordings.scoring import Score

    if method not in (None, *METHODS):
        raise UserError(f"--method must be one of {', '.join(METHODS)}")
    headers = _headers(paths)
    stems = [header.stem for header in headers]
    scores: dict[str, Score] = {}
    failed = False
    for header in headers:
        name = header.stem if stems.count(header.stem) == 1 else str(header.with_suffix(""))
        try:
            outcome = _score(header, lead, annotator, skip, paced, method)
        except UserError as error:
            click.echo(f"heartward: {error}", err=True)
            failed = True
            continue
        if isinstance(outcome, str):
            click.echo(f"{name} is left out: {outcome}", err=True)
            continue
        if not as_json:
            if not scores:
                click.echo(_line("Record", ["QRS", "V", "S", "AF", "VF"]))
            click.echo(_line(name, _cells(outcome)))
        scores[name] = outcome
    if not scores:
        raise UserError("no record could be scored")
    total = sum(scores.values(), Score())
    if as_json:
        click.echo(
            json.dumps({"records": {name: _plain(each) for name, each in scores.items()}, "total": _plain(total)})
        )
    else:
        click.echo(_line("Total", _cells(total)))
        click.echo(_line("F1", [_number(getattr(total, measure).f1) for measure in MEASURES]))
    if failed:
        raise click.exceptions.Exit(2)


def _headers(paths: tuple[Path, ...]) -> list[Path]:
    headers = []
    for path in paths:
        header = path if path.suffix == ".hea" else Path(f"{path}.hea")
        found = sorted(path.glob("*.hea")) if path.is_dir() else [header] * header.is_file()
        if not found:
            raise UserError(f"{path} is neither a WFDB record nor a folder with .hea files in it")
        headers += found
    return list(dict.fromkeys(headers))


def _score(header: Path, lead: int | None, annotator: str, skip: int, paced: bool, method: str | None) -> "Score | str":
    """The record's score, or why it has none."""
    import numpy as np

    from heartward.ecg import LABELS
    from heartward.recordings import open_recording, scoring
    from heartward.recordings.analysis import analyse

    annotations = Path(f"{header.with_suffix('')}.{annotator}")
    if not annotations.is_file():
        return f"it has no {annotations.name}"
    with open_recording(header, lead=lead) as recording:
        reference = scoring.read_reference(header.with_suffix(""), annotator)
        if reference.paced and not paced:
            return "it is paced (see --paced)"
        if recording.duration_s <= skip:
            return f"it is no longer than the {skip} s that are skipped (see --skip)"
        analysis = analyse(recording, method=method)
    labels = np.array([LABELS.index(label.decode()) for label in analysis.beats["label"]], np.uint8)
    episodes = [
        scoring.Episode(each.kind, each.start, each.raised, np.inf if each.end is None else each.end)
        for each in analysis.episodes
    ]
    return scoring.score(
        reference, analysis.beats["t"].astype(np.float64), labels, episodes, recording.duration_s, skip
    )


def _number(percent: float | None) -> str:
    return "-" if percent is None else f"{percent:.2f}"


def _cells(score: "Score") -> list[str]:
    tallies = [getattr(score, measure) for measure in MEASURES]
    delays = score.vf_delays_s
    vf = f"{sum(delay is not None for delay in delays)} of {len(delays)}" if delays else "-"
    return [*(f"{_number(tally.sensitivity):>6} / {_number(tally.predictivity):>6}" for tally in tallies), vf]


def _line(name: str, cells: list[str]) -> str:
    return f"{name:<10}" + "".join(f"{cell:>18}" for cell in cells)


def _plain(score: "Score") -> dict[str, Any]:
    plain = asdict(score)
    for measure in MEASURES:
        tally = getattr(score, measure)
        plain[measure] |= {"sensitivity": tally.sensitivity, "predictivity": tally.predictivity, "f1": tally.f1}
    return plain
