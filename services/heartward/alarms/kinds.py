"""Every kind of alarm: its words, its built-in limit, and the lesser kinds that it speaks for."""

import functools
from dataclasses import dataclass
from typing import Literal

from heartward.messages.names import is_signal
from heartward.messages.webhooks import Category, Priority

RANK: dict[Priority, int] = {"high": 0, "medium": 1, "low": 2}
BELOW, ABOVE = -1, 1


@dataclass(frozen=True)
class Kind:
    name: str
    title: str
    plain: str  # for relatives
    priority: Priority
    category: Category = "clinical"
    judged_by: Literal["findings", "watchdog", "nobody"] = "findings"
    signal: str = ""  # whose worst value the alarm keeps
    direction: int = 0  # in which that value is worse
    unit: str = ""
    threshold: float | None = None
    least_bpm: float = 0.0  # for a fast rhythm that the analysis defines, and so has no threshold
    delay_s: float = 0.0
    hysteresis: float = 0.0
    linger_s: float = 30.0  # a return within this time is the same alarm
    covers: tuple[str, ...] = ()


def _vital(
    signal: str, direction: int, threshold: float | None = None, hysteresis: float = 0.0, delay_s: float = 0.0
) -> Kind:
    noun, unit = VITALS.get(signal, (signal.replace("_", " "), ""))
    word = "low" if direction == BELOW else "high"
    return Kind(
        f"{word}_{signal}", f"{word.capitalize()} {noun}", f"The {noun} is {word}.", "medium",
        signal=signal, direction=direction, unit=unit, threshold=threshold, delay_s=delay_s, hysteresis=hysteresis,
    )  # fmt: skip


def _technical(name: str, title: str, plain: str, priority: Priority, delay_s: float, *covers: str) -> Kind:
    return Kind(name, title, plain, priority, "technical", delay_s=delay_s, linger_s=60, covers=covers)


def _watched(name: str, title: str, plain: str, priority: Priority, category: Category, *covers: str) -> Kind:
    return Kind(name, title, plain, priority, category, "watchdog", covers=covers)


VITALS = {
    "temperature": ("temperature", "°C"),
    "systolic": ("systolic blood pressure", "mmHg"),
    "diastolic": ("diastolic blood pressure", "mmHg"),
    "respiration": ("breathing rate", "/min"),
    "glucose": ("blood sugar", "mg/dL"),
}
# These have kinds of their own, or are no vital sign.
NOT_VITALS = {"heart_rate", "pulse", "spo2", "battery", "fall", "posture", "latitude", "longitude", "v_per_minute"}

_ECTOPY = ("bigeminy", "trigeminy", "frequent_v")
_FAST = ("tachy", "svt", "baseline_departure")
_SLOW = ("brady", "pause", "baseline_departure")
_ARREST = ("vt", "extreme_tachy", "extreme_brady", "af", *_FAST, *_SLOW, *_ECTOPY, "noise")
_UNWATCHED = "Monitoring is interrupted, so a problem would not be noticed."

# fmt: off
KINDS = {kind.name: kind for kind in (
    Kind("asystole", "Asystole", "The heart may have stopped. Check at once and call emergency services.", "high",
         covers=_ARREST),
    Kind("vf", "Ventricular fibrillation", "The heart may not be pumping. Check at once and call emergency services.",
         "high", covers=_ARREST),
    Kind("vt", "Ventricular tachycardia", "The heart has a dangerous fast rhythm. Check at once.", "high",
         signal="heart_rate", direction=ABOVE, unit="bpm", least_bpm=100, covers=("extreme_tachy", *_FAST, *_ECTOPY)),
    Kind("extreme_brady", "Extreme bradycardia", "The heart is beating dangerously slowly. Check at once.", "high",
         signal="heart_rate", direction=BELOW, unit="bpm", threshold=40, delay_s=10, hysteresis=3, linger_s=60,
         covers=_SLOW),
    Kind("extreme_tachy", "Extreme tachycardia", "The heart is beating dangerously fast. Check at once.", "high",
         signal="heart_rate", direction=ABOVE, unit="bpm", threshold=140, delay_s=10, hysteresis=5, linger_s=60,
         covers=_FAST),
    Kind("extreme_low_spo2", "Very low SpO2", "The oxygen in the blood is dangerously low. Check at once.", "high",
         signal="spo2", direction=BELOW, unit="%", threshold=80, delay_s=10, hysteresis=2, covers=("low_spo2",)),
    Kind("fall", "Fall", "There may have been a fall. Check at once.", "high"),
    Kind("brady", "Bradycardia", "The heart is beating slowly.", "medium", signal="heart_rate", direction=BELOW,
         unit="bpm", threshold=50, delay_s=15, hysteresis=5, linger_s=120, covers=("baseline_departure",)),
    Kind("tachy", "Tachycardia", "The heart is beating fast.", "medium", signal="heart_rate", direction=ABOVE,
         unit="bpm", threshold=120, delay_s=15, hysteresis=5, linger_s=120, covers=("baseline_departure",)),
    Kind("low_spo2", "Low SpO2", "The oxygen in the blood is low.", "medium",
         signal="spo2", direction=BELOW, unit="%", threshold=88, delay_s=15, hysteresis=2, linger_s=60),
    Kind("svt", "Supraventricular tachycardia", "The heart is racing.", "medium",
         signal="heart_rate", direction=ABOVE, unit="bpm", least_bpm=130, linger_s=300,
         covers=("tachy", "baseline_departure")),
    Kind("pause", "Pause", "The heart skipped some beats.", "medium", linger_s=300),
    Kind("af", "Atrial fibrillation", "The heartbeat is irregular.", "medium",
         signal="heart_rate", direction=ABOVE, unit="bpm", delay_s=30, linger_s=600),
    Kind("bigeminy", "Ventricular bigeminy", "The heart has many extra beats.", "low",
         linger_s=600, covers=("trigeminy", "frequent_v")),
    Kind("trigeminy", "Ventricular trigeminy", "The heart has many extra beats.", "low",
         linger_s=600, covers=("frequent_v",)),
    Kind("frequent_v", "Frequent ventricular beats", "The heart has many extra beats.", "low", signal="v_per_minute",
         direction=ABOVE, unit="/min", threshold=10, delay_s=30, hysteresis=3, linger_s=600),
    Kind("baseline_departure", "Heart rate unusual for this patient", "The heart rate is different from usual.", "low",
         signal="departure", direction=ABOVE, unit="%", threshold=30, delay_s=600, hysteresis=10, linger_s=600),
    _vital("temperature", BELOW, 35, 0.3), _vital("temperature", ABOVE, 38.5, 0.3),
    _vital("systolic", BELOW, 90, 5), _vital("systolic", ABOVE, 180, 5),
    _vital("diastolic", BELOW, 40, 5), _vital("diastolic", ABOVE, 110, 5),
    _vital("respiration", BELOW, 8, 2, 30), _vital("respiration", ABOVE, 30, 2, 30),
    _vital("glucose", BELOW, 70, 5), _vital("glucose", ABOVE, 300, 20),

    _technical("lead_off", "ECG lead off", "A sticker or wire of the heart sensor is loose.", "medium", 15,
               "noise", "gap"),
    _technical("noise", "ECG too noisy to analyse", "The heart sensor's signal is unclear. Check its stickers.",
               "medium", 25),
    _technical("gap", "ECG is missing or broken up", "The heart sensor has a poor connection.", "medium", 20),
    _technical("probe_off", "Oximeter probe off", "The finger clip is off.", "medium", 25, "probe_frozen"),
    _technical("probe_frozen", "Oximeter repeats one reading", "The finger clip may be off.", "low", 300),
    _watched("device_silent", "Device silent", "The sensor has stopped sending. Check its battery and range.",
             "medium", "technical", "gap", "low_battery"),
    _watched("low_battery", "Low battery", "The sensor's battery needs changing.", "low", "technical"),
    _watched("unassigned_device", "Unassigned device", "A sensor has no patient.", "low", "technical"),
    _watched("gateway_offline", "Gateway offline", _UNWATCHED, "medium", "technical"),
    _watched("wrong_clock", "Gateway clock is wrong", "The base station's clock is wrong.", "low", "technical"),
    _watched("data_dropped", "Gateway gave up stored signal", "Some of the recording was lost.", "low", "technical"),

    _watched("not_analysed", "Patients are not being analysed", _UNWATCHED, "high", "system", "overload"),
    _watched("network_outage", "Many gateways are offline", _UNWATCHED, "high", "system"),
    _watched("overload", "Analysis is falling behind", "Alarms may come late.", "medium", "system"),
    _watched("writer_stalled", "Signals are not being stored", "The recording is delayed.", "medium", "system"),
    _watched("database_down", "The database is unavailable", "The recording is delayed.", "medium", "system"),
    _watched("delivery_failing", "A receiver cannot be reached", "Someone cannot be reached.", "medium", "system"),
    Kind("test", "Test alarm", "This is only a test. Nothing is wrong.", "low", "system", "nobody", linger_s=5),
)}
# fmt: on


@functools.lru_cache(maxsize=1024)
def find_kind(name: str) -> Kind | None:
    """Beside the listed kinds, any measured signal has `low_<signal>` and `high_<signal>`."""
    if name in KINDS:
        return KINDS[name]
    word, _, signal = name.partition("_")
    if word in ("low", "high") and is_signal(signal) and signal not in NOT_VITALS:
        return _vital(signal, BELOW if word == "low" else ABOVE)
    return None


def kind_of(name: str) -> Kind:
    """For a stored alarm, whose kind may come from a later release."""
    return find_kind(name) or Kind(name, name, "Something needs attention.", "medium")
