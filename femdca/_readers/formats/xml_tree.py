"""XML with errors that a user can act on."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from femdca._readers.raw_mesh import Damaged, Unreadable
from femdca._readers.text import decode

_DECLARATION = re.compile(r"\s*(<\?xml[^>]*>)?")


def plain_xml(data: bytes) -> str:
    """An editor that saves in another encoding leaves the declared one as it was."""
    return _DECLARATION.sub("", decode(data), count=1)


def parse_xml(data: bytes) -> Element:
    try:
        return ElementTree.fromstring(plain_xml(data))
    except ElementTree.ParseError as error:
        is_lenient = "unbound prefix" in str(error) or "entity" in str(error)  # libxml2 reads these
        raise (Unreadable if is_lenient else Damaged)(f"its XML is broken ({error})") from None


def child(parent: Element, path: str) -> Element:
    found = parent.find(path)
    if found is None:
        raise Unreadable(f"<{parent.tag}> has no <{path}>")
    return found
