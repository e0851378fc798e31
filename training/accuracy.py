"""Measures every figure of docs/accuracy.md and writes its tables: `make accuracy`.

Cross-validation fits the models once for each fold, which takes about 10 minutes. They are kept in build/folds.
"""

import re
from collections import Counter
from pathlib import Path

import click
import numpy as np

from heartward.ecg import state
from heartward.errors import UserError
from heartward.recordings.scoring import Score, Tally
from training import corpus, fit, measures
from training.corpus import DS1, DS2, FOLDS, PACED, mitdb
from training.measures import Alarms, Model

PAGE = Path(__file__).parent.parent / "docs" / "accuracy.md"
FOLD_FOLDER = PAGE.parent.parent / "build" / "folds"
FOLD_STEPS = 4500  # a quarter of the released network's training
TRULY_LETHAL = ("207", "232")  # ventricular flutter, and long pauses


def _both(tally: Tally) -> str:
    return f"{tally.sensitivity or 0:.2f} / {tally.predictivity or 0:.2f}"


def _with_f1(tally: Tally) -> str:
    return f"{_both(tally)}, F1 {tally.f1 or 0:.2f}"


def _table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def _listed(counts: Counter[str]) -> str:
    return str(counts.total()) + (f" ({', '.join(name.split('/')[1] for name in counts)})" if counts else "")


def released_table() -> str:
    stress = [name for name in corpus.names("nstdb") if corpus.load(name).reference]
    columns = []
    for all_signals in (False, True):
        first, second, noisy, paced = (
            measures.score(names, all_signals=all_signals) for names in (mitdb(DS1), mitdb(DS2), stress, mitdb(PACED))
        )
        both = first + second
        tallies = both.qrs, second.qrs, noisy.qrs, paced.qrs, second.v, second.s, both.af, second.af
        columns.append([_with_f1(tally) for tally in tallies])
    rows = [
        ["QRS, `mitdb` (44)", "99.80 / 99.85"],
        ["QRS, DS2", ""],
        ["QRS, `nstdb`", "F1 93"],
        ["QRS, the 4 paced records", ""],
        ["V, DS2", "95 / 95"],
        ["S, DS2", "F1 65"],
        ["AF by duration, `mitdb` (44)", "90 / 80"],
        ["AF by duration, DS2", ""],
    ]
    rows = [row + cells for row, *cells in zip(rows, *columns, strict=True)]
    harmless = mitdb([number for number in DS1 + DS2 if number not in TRULY_LETHAL]) + stress
    false = _listed(measures.count_episodes(harmless, "vf", "asystole"))
    rows.append(["False VF or asystole, `mitdb` (42) and `nstdb`", "at most 3", false, ""])
    rows.append(["False VT, `nstdb`", "", _listed(measures.count_episodes(stress, "vt")), ""])
    return _table(["Measure", "Target", "First lead", "Both leads"], rows)


def _fold_model(fold: int) -> Model:
    path = FOLD_FOLDER / f"{fold}.npz"
    if not path.exists():
        fit.save(fit.fit_all(fold, FOLD_STEPS), path)
    return state.read_model(path)


def cross_validated_tables() -> tuple[str, str]:
    beats: dict[str, Score] = {}
    vf, alarms = Score(), dict.fromkeys(measures.ANSWERS, Alarms())
    for fold in range(FOLDS):
        model = _fold_model(fold)
        beats |= {name: measures.score([name], model) for name in corpus.held_out("svdb", fold)}
        vf += measures.score(corpus.held_out("vfdb", fold), model)
        for kind, tally in measures.icu_alarms(corpus.held_out("alarms2015", fold), model).items():
            alarms[kind] += tally
    total, icu = sum(beats.values(), Score()), sum(alarms.values(), Alarms())
    worst = max(beats, key=lambda name: beats[name].s.missed)
    others = sum((score for name, score in beats.items() if name != worst), Score())
    delays = [delay for delay in vf.vf_delays_s if delay is not None]
    rows = [
        ["QRS, `svdb`", "F1 99.8", _with_f1(total.qrs)],
        ["V, `svdb`", "F1 85", _with_f1(total.v)],
        ["S, `svdb`", "F1 70", _with_f1(total.s)],
        [f"S, `svdb` without {worst.split('/')[1]}, which has most of the misses", "", _with_f1(others.s)],
        [
            "VF of 10 s or more, `vfdb`: a VF or VT alarm",
            "95%, median 6 s",
            f"{len(delays)} of {len(vf.vf_delays_s)}, median {np.median(delays):.1f} s, longest {max(delays):.1f} s",
        ],
        [
            "ICU alarms, all signals",
            "92% of true kept, score 70",
            f"{100 * icu.kept / (icu.kept + icu.lost):.1f}% kept, score {icu.score:.1f}",
        ],
    ]
    by_kind = [
        [
            kind.replace("_", " "),
            f"{each.kept} of {each.kept + each.lost}",
            f"{each.silenced} of {each.silenced + each.false}",
        ]
        for kind, each in (alarms | {"All": icu}).items()
    ]
    return (
        _table(["Measure", "Target", "Cross-validated"], rows),
        _table(["The bedside monitor's alarm", "True ones kept", "False ones silenced"], by_kind),
    )


def _write(name: str, table: str) -> None:
    click.echo(f"\n{table}")
    between = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    PAGE.write_text(between.sub(lambda found: f"{found[1]}{table}\n{found[2]}", PAGE.read_text("utf-8")), "utf-8")


@click.command()
@click.option("--quick", is_flag=True, help="Only the released models' table, which takes under a minute.")
def main(quick: bool) -> None:
    fit.show_progress()
    try:
        _write("released", released_table())
        if not quick:
            for name, table in zip(("cross-validated", "icu"), cross_validated_tables(), strict=True):
                _write(name, table)
    except UserError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
