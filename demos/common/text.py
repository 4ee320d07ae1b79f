"""Text files as editors and Fortran programs save them."""

import codecs
import re

_MARKS = {  # UTF-32 comes first, since its little-endian mark starts with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_XML_DECLARATION = re.compile(rb"\A\s*<\?xml[^>]*>")
_D_EXPONENT = re.compile(rb"[dD](?<=[\d.].)(?=[+-]?\d)")
# Fortran leaves out the letter of an exponent that has three digits, and of no other.
_BARE_EXPONENT = re.compile(rb"(\.\d*)(?=[+-]\d{3}(?![\d.]))")


def plain_text(content: bytes) -> bytes:
    """The text with Unix line ends, and in UTF-8 if a byte-order mark names its encoding."""
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            content = content.decode(encoding, errors="replace").encode()
            content = _XML_DECLARATION.sub(b"", content)  # it would name the old encoding
            break
    content = content.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").strip(b" \t\n\x1a") + b"\n"


def plain_numbers(numbers: bytes) -> bytes:
    """Fortran's 2.0D+00 and 0.1000-100 as 2.0e+00 and 0.1000e-100."""
    return _BARE_EXPONENT.sub(rb"\1e", _D_EXPONENT.sub(b"e", numbers))


def decoded(text: bytes) -> str:
    """Names in a code page are read as Western European. Numbers are the same in all of them."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")
