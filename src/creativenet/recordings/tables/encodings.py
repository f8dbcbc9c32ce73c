"""Bytes to text, for files saved as Unicode or in a Windows code page."""

import codecs
import re
import unicodedata
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.notices import notice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PUNCTUATION = "\xa0°±«»–—‘’“”„…€№§©®™·×µ²³"
_ACCENTED, _UPPER, _LOWER = "[À-ÖØ-öø-ÿŒœŠšŽž]{1,2}", "[А-ЯЁІЇЄҐ]", "[а-яёіїєґ]+"
# How a word looks in each code page's languages. The three rarely overlap: Korean read as Cyrillic has
# capitals and signs inside words, and Cyrillic read as Western has no plain letters.
_SPELLINGS = {
    "cp1252": rf"(?:{_ACCENTED})?[A-Za-z]+(?:{_ACCENTED}[A-Za-z]+)*(?:{_ACCENTED})?|[àéèÀÉ]",
    "cp1251": rf"{_UPPER}+|{_UPPER}?{_LOWER}(?:{_UPPER}{_LOWER})*{_UPPER}?",
    "cp949": r"[A-Za-z가-힣]+",
}


def unicode_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """`content` as composed Unicode. `encoding` applies only where the content is not Unicode."""
    marked = unicode_encoding(content)
    try:
        text = content.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked:
            raise UserError(
                f"{path} starts as {marked} text but is damaged or cut short. Save it again."
            ) from None
        text = _decode_as(content, path, encoding or _code_page(content, path))
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def decode_all(texts: list[str], path: Path, encoding: str | None) -> list[str]:
    """Names that a reader took for Latin-1, in the encoding that they really have."""
    if all(text.isascii() for text in texts):
        return texts
    return decode("\n".join(texts).encode("latin-1"), path, encoding).split("\n")


def _decode_as(content: bytes, path: Path, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise UserError(
            f"data.read.encoding={encoding} is not an encoding. Use a name such as cp1251, cp1252 or cp949."
        ) from None
    except UnicodeError:
        raise UserError(
            f"{path} is not {encoding} text. Save it as UTF-8, or change data.read.encoding."
        ) from None


def _code_page(content: bytes, path: Path) -> str:
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(lines))[:500])
    readings = {page: words for page in _SPELLINGS if (words := _words(sample, page)) is not None}
    if len(readings) > 1 and not readings.get("cp1252", ["letters"]):
        return "cp1252"  # only signs such as µ and °
    if len(readings) == 1:
        [(page, words)] = readings.items()
        if words:
            notice(
                path, f"not Unicode; read as {page} ('{words[0]}'). Set data.read.encoding if that is wrong."
            )
        return page
    if readings:
        options = " or ".join(f"{page} ('{words[0]}')" for page, words in readings.items() if words)
    else:
        from charset_normalizer import from_bytes

        best = from_bytes(sample).best()
        options = best.encoding if best else "no text at all"
    raise UserError(
        f"{path} is not Unicode, and its code page is ambiguous: it may be {options}. "
        "Save it as UTF-8, or name the code page, as in data.read.encoding=cp1251."
    )


def _words(sample: bytes, page: str) -> list[str] | None:
    """The non-ASCII words of `sample` in `page`, or None if one of them is spelled like no word."""
    try:
        # EUC-KR is the part of cp949 that everyday Korean uses; the rest would accept most Cyrillic.
        text = sample.decode("euc_kr" if page == "cp949" else page)
    except UnicodeDecodeError:
        return None
    words = [word for word in re.split(rf"[\x00-@\[-`{{-\x7f{_PUNCTUATION}]+", text) if not word.isascii()]
    return words if all(re.fullmatch(_SPELLINGS[page], word) for word in words) else None
