"""What the text above a CSV file's samples says: names, units, the rate and the date."""

import re
import unicodedata
from datetime import datetime

from heartward.recordings.csv_cells import dated
from heartward.recordings.signals import millivolts_in, plain

LONGEST_LINE = 300

_SECONDS = {
    1.0: "s sec secs second seconds sek sekunden secondes segundos secondi с сек 秒",
    1e-3: "ms msec millis millisecond milliseconds millisekunden мс 毫秒 ミリ秒",
    1e-6: "us μs usec micros microseconds мкс",
    1e-9: "ns nanoseconds",
    60.0: "min minutes",
    3600.0: "h hours",
}
_SECONDS_IN = {word: seconds for seconds, words in _SECONDS.items() for word in words.split()}
_OTHER_UNIT = re.compile(r"nu|au|a\.u\.|adu|adc|counts?|raw|%|bpm|1?/min|mmhg|g|ohms?|°c|[hms:.]{4,}.*|[\d.,]+ ?sec|")
_TIME = re.compile(
    r"time|zeit|temps|tiempo|tempo|tijd|czas|čas|zaman|aika|idő|elapsed|время|час|时间|時間|時刻|시간|^(?:t|ts|tid)$"
)
_COUNTER = re.compile(r"(?:n|no|nr|#|index|idx|row|seq|sequence|counter|packet|sample ?(?:#|no|nr|number|index))\.?")
_BRACKETED = re.compile(r"(.*?)\s*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(?:(.*?)(?: in |[\s_/,-]+))?([^\s_/,-]+)")
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_HERTZ = re.compile(_NUMBER + r"[\s,;\"]*(k?)(?:hz|her[tc]|sps|samples? ?(?:/|per) ?s|гц|герц|赫|ヘルツ|헤르츠|هرتز)")
_RATE = re.compile(r"(?:sampl\w* ?(?:rate|freq)|\bfs\b|abtast|messrate|échantillonnage|muestreo)\D{0,24}" + _NUMBER)
_NOT_RATE = re.compile(r"filt|notch|mains|pass|band|netz|фильтр")
_NOT_START = re.compile(r"export|print|creat|generat|download|modif|saved|birth|geburt|naissance|\bend|stop")
_VOLTAGE = re.compile(r"(?<![\w/])(?<!\d )(?:[munμ]v|(?:milli|mi[ck]ro)volts?|мк?в)(?![\w/])")


def seconds_in(unit: str) -> float | None:
    return _SECONDS_IN.get(plain(unit))


def is_unit(cell: str) -> bool:
    unit = bare_unit(cell)
    return bool(millivolts_in(unit) or seconds_in(unit) or _OTHER_UNIT.fullmatch(plain(unit)))


def bare_unit(cell: str) -> str:
    return cell.strip("()[] ")


def names_time(name: str) -> bool:
    return bool(_TIME.search(plain(name)))


def names_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(plain(name)))


def name_and_unit(heading: str) -> tuple[str, str]:
    """Parts "ECG [mV]", "ecg_uV" or "time in ms". In "Lead V" the V is a lead, and no unit."""
    heading = unicodedata.normalize("NFKC", heading).lstrip("#% ")[:LONGEST_LINE]
    if (match := _BRACKETED.fullmatch(heading)) and is_unit(match[2]):
        return match[1], match[2]
    match = _SUFFIXED.fullmatch(heading)
    if match and plain(match[2]) not in ("v", "h", "min") and (millivolts_in(match[2]) or seconds_in(match[2])):
        return match[1] or "", match[2]
    return heading, ""


def stated_rate(lines: list[str]) -> float | None:
    """From a line such as "Sample Rate,512 hertz" or "fs = 250", in any language that says hertz."""
    texts = [plain(line[:LONGEST_LINE]) for line in lines]
    named = [(_RATE.search(text), text) for text in texts]
    for key, text in named:
        if key:
            return _hertz(_HERTZ.match(text, key.start(1)) or key)
    rates = {_hertz(match) for text in texts if not _NOT_RATE.search(text) for match in _HERTZ.finditer(text)}
    rates -= {50.0, 60.0}
    return rates.pop() if len(rates) == 1 else None


def _hertz(match: re.Match[str]) -> float:
    rate = float(match[1].replace(",", "."))
    # "1,000 Hz" is a thousand, and "511,562 Hz" is not half a million.
    return rate * 1000 if "k" in match.groups() or re.fullmatch(r"[12][.,]\d{3}", match[1]) else rate


def stated_unit(lines: list[str]) -> str:
    units = {match[0] for line in lines for match in _VOLTAGE.finditer(plain(line))}
    return units.pop().replace("v", "V") if len(units) == 1 else ""


def stated_start(lines: list[str]) -> datetime | None:
    cells = (
        cell for line in lines if not _NOT_START.search(plain(line)) for cell in re.split(r'[;\t"]|,(?!\d{3}\b)', line)
    )
    return next(filter(None, (dated(cell.strip()) for cell in cells)), None)
