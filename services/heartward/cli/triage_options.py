"""The triage flags of `heartward bridge`."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from heartward.cli.settings import checked, setting, together
from heartward.errors import UserError
from heartward.messages.names import is_id

if TYPE_CHECKING:
    from heartward.bridge.config import BridgeConfig
    from heartward.bridge.selection import Selector


def _pairs(given: Any) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in given:
        oximeter, _, ecg_device = text.partition("=")
        if not (is_id(oximeter) and is_id(ecg_device)):
            raise ValueError(f"{text!r} is not two device ids, as in OXIMETER=ECG_DEVICE")
        if pairs.setdefault(oximeter, ecg_device) != ecg_device:
            raise ValueError(f"the oximeter {oximeter} is paired twice")
    return pairs


def _selector(wanted: bool, keep_mb: int, pairs: dict[str, str], config: "BridgeConfig") -> "Selector | None":
    if not wanted:
        return None
    from heartward.bridge.triage.archive import Archive

    try:
        from heartward.bridge.triage.selector import Triage
    except ModuleNotFoundError as error:
        raise UserError(f"--triage needs {error.name}; install it with pip install 'heartward[triage]'") from error
    return Triage(Archive(Path(f"{config.spool}.ecg"), keep_mb * 1_000_000), pairs)


def triage(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the command `make_selector`, which takes the bridge's configuration."""

    @functools.wraps(function)
    def call(triage: bool, triage_keep_mb: int, triage_pair: dict[str, str], **given: Any) -> Any:
        return function(make_selector=functools.partial(_selector, triage, triage_keep_mb, triage_pair), **given)

    return together(
        setting("--triage", is_flag=True, help="Analyse here, keep all ECG, and send it only around what is abnormal."),
        setting(
            "--triage-keep-mb",
            type=click.IntRange(1, 1_000_000),
            default=2000,
            help="How much ECG to keep, in a file beside the spool. One lead at 250 Hz takes about 55 MB a day.",
        ),
        setting(
            "--triage-pair",
            multiple=True,
            metavar="OXIMETER=ECG_DEVICE",
            callback=checked(_pairs),
            help="One patient wears both, so the pleth may overrule the ECG. Repeat it for each patient.",
        ),
    )(call)
