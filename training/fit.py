"""Fits every model, from a fixed seed: `python -m training.fit`. It takes about a quarter of an hour on one core."""

import logging
import os
from pathlib import Path

import click
import numpy as np

from heartward.ecg.compiled import Floats
from heartward.ecg.state import WEIGHTS_FILE
from heartward.errors import UserError
from training import atrial, beats, waveform

SEED = 1
log = logging.getLogger("training")


def fit_all(fold: int | None, waveform_steps: int = waveform.STEPS) -> dict[str, Floats]:
    """Without the records that `fold` holds out, if it is given."""
    weights = _named("waveform", waveform.fit(fold, SEED, waveform_steps))
    log.info("fitting the judge of AF and the beat classifier")
    weights |= _named("af", atrial.fit(fold, SEED))
    return weights | _named("beats", beats.fit(weights, fold, SEED))


def _named(model: str, weights: dict[str, Floats]) -> dict[str, Floats]:
    return {f"{model}.{name}": values for name, values in weights.items()}


def save(weights: dict[str, Floats], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.npz")
    np.savez(partial, allow_pickle=False, **weights)
    partial.replace(path)


def show_progress() -> None:
    logging.basicConfig(format="%(message)s")
    log.setLevel(logging.INFO)


@click.command()
@click.option("--out", type=click.Path(path_type=Path), default=WEIGHTS_FILE, help="By default, the released weights.")
def main(out: Path) -> None:
    show_progress()
    try:
        save(fit_all(None), out)
    except UserError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
