"""Keeps users' text, such as file names and tags, from acting on a terminal or a page."""


def printable(text: str) -> str:
    """Escape control characters, line breaks included, and bytes that are not valid Unicode."""
    return text if text.isprintable() else "".join(map(_escape, text))


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # An undecodable byte of a file name.
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character if character.isprintable() else ascii(character)[1:-1]
