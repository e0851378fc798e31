"""Finds how a text file is encoded."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A line of headings among thousands of digits is too little for statistics. What has to come out right is the units
# and the names of the signals, so the code page that makes the most of those readable wins.
_CODE_PAGES = ("cp1252", "cp1251", "cp932", "gb18030", "cp950", "cp949", "cp1253", "cp850")
_TELLING = re.compile("[µμ]V|мк?В|ЭКГ|ЕКГ|Гц|Время|ΗΚΓ|心电|心電|심전|赫兹|赫茲|ヘルツ|헤르츠|时间|時間|시간")


def encoding_of(head: bytes) -> str:
    """Judges by the start of a file."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return max(_CODE_PAGES, key=lambda page: len(_TELLING.findall(head.decode(page, errors="replace"))))
    return "utf-8"


def decode(data: bytes) -> str:
    return data.decode(encoding_of(data), errors="replace")
