"""Text files as editors save them."""

import codecs

_MARKS = {  # UTF-32 comes first, since its little-endian mark starts with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def plain_text(content: bytes) -> bytes:
    """The text with Unix line ends, and in UTF-8 if a byte-order mark names its encoding."""
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            content = content.decode(encoding, errors="replace").encode()
            break
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").strip(b" \t\n\x1a") + b"\n"
