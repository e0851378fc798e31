"""How the report writes numbers and kinds."""

import math

NOTHING = "–"

# Gravest first, which is the order in every list.
KIND_NAMES = {
    "vf": "Ventricular fibrillation",
    "asystole": "Asystole",
    "vt": "Ventricular tachycardia",
    "extreme_brady": "Extreme bradycardia",
    "extreme_tachy": "Extreme tachycardia",
    "pause": "Pause",
    "af": "Atrial fibrillation",
    "svt": "Supraventricular tachycardia",
    "brady": "Bradycardia",
    "tachy": "Tachycardia",
    "bigeminy": "Ventricular bigeminy",
    "trigeminy": "Ventricular trigeminy",
    "noise": "Noise",
    "lead_off": "Lead off",
    "gap": "Gap in the signal",
}
GRAVE = ("vf", "asystole", "vt", "extreme_brady", "extreme_tachy")


def kind_name(kind: str) -> str:
    return KIND_NAMES.get(kind) or kind.replace("_", " ").capitalize().replace("Spo2", "SpO2").replace("spo2", "SpO2")


def number(value: float, unit: str = "") -> str:
    return NOTHING if math.isnan(value) else f"{value:,.0f}{unit}"


def count(how_many: int, thing: str) -> str:
    return f"{how_many:,} {thing}{'' if how_many == 1 else 's'}"


def percent(part: float, whole: float) -> str:
    """A little is never rounded to none, nor nearly all to all."""
    if not whole:
        return NOTHING
    share = 100 * part / whole
    if share <= 0 or share > 99.9999:
        return f"{share:.0f}%"
    return "<0.1%" if share < 0.1 else f"{min(share, 99.9):.1f}%"


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s".replace(".0 ", " ")
    if round(seconds) < 3600:
        (large, small), units = divmod(round(seconds), 60), ("min", "s")
    elif seconds < 48 * 3600:
        (large, small), units = divmod(round(seconds / 60), 60), ("h", "min")
    else:
        (large, small), units = divmod(round(seconds / 3600), 24), ("d", "h")
    return f"{large} {units[0]}" + (f" {small} {units[1]}" if small else "")
