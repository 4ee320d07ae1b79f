"""Text files as editors save them."""

import codecs

_MARKS = {  # UTF-32 comes first, since its little-endian mark starts with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def without_byte_order_mark(content: bytes) -> bytes:
    """Plain UTF-8 if a mark names the encoding, and otherwise the same bytes."""
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return content.decode(encoding, errors="replace").encode()
    return content
