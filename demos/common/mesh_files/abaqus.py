"""Abaqus and CalculiX input decks.

meshio reads only the plainest decks rightly: it loses the data after a comment, all but the last
block of nodes, and parts of sets. So it is handed a deck in that form, with a number for each set.
"""

import io
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import meshio
from meshio import CellBlock

from ..console import InputError
from ..text import decoded, plain_numbers, plain_text
from .contents import Contents, chosen, new_groups, node_set

# The many element types of one shape differ in their physics. meshio knows those on the right.
_SURFACE = r"(?:CP[ES]G?|D?CAX|DC2D|AC2D|M3D|R3D|D?S)"
_SHAPES = {
    r"[DA]?C3D(4|6|8|10|15|20)[A-Z]*": r"C3D\1",
    _SURFACE + r"3[A-Z]*": "CPS3",
    _SURFACE + r"4[A-Z]*5?": "CPS4",
    _SURFACE + r"6[A-Z]*": "CPE6",
    _SURFACE + r"8[A-Z]*5?": "S8R",
    _SURFACE + r"9[A-Z]*5?": "S9R5",
}
_MAKE_OR_MOVE_NODES = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_UNREAD_SURFACES = "*SURFACE cards: save the surface's nodes as an *NSET"
_INCLUDE = re.compile(r'^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=\s*"?(.*?)"?[ \t]*$', re.I | re.M)


@dataclass(frozen=True)
class _Card:
    keyword: str
    parameters: dict[str, str]
    lines: list[str]
    scope: str  # "assembly" after the instance, where sets have names of their own


def read_abaqus(path: Path) -> Contents:
    cards = _cards(_text(path))
    _refuse_what_is_lost(cards)
    nodes = [card for card in cards if card.keyword == "NODE" and card.scope == "part"]
    elements = [card for card in cards if card.keyword == "ELEMENT" and card.scope == "part"]
    if not nodes or not elements:
        raise InputError("it has no *NODE or no *ELEMENT.")
    deck = ["*NODE", *(_coordinates(line) for card in nodes for line in card.lines)]
    for card in elements:
        deck += [f"*ELEMENT,TYPE={_known_type(card.parameters.get('TYPE', ''))}", *card.lines]
    sets = [card for card in cards if _is_set(card)]
    for number, card in enumerate(sets):
        kind = "NSET" if card.keyword in ("NODE", "NSET") else "ELSET"
        deck += [f"*{kind},{kind}={number}", ",".join(filter(str.isdigit, _members(card)))]
    mesh = meshio.abaqus.read(io.StringIO("\n".join(deck)))

    # Abaqus puts an edge's middle node in the middle, and meshio leaves it there.
    cells = [
        CellBlock(b.type, b.data[:, [0, 2, 1]]) if b.type == "line3" else b for b in mesh.cells
    ]

    members = defaultdict(list)  # by name, scope and whether they are nodes
    for card, block in zip(elements, cells, strict=True):
        if name := card.parameters.get("ELSET"):
            members[name.upper(), card.scope, False].append(block)
    for number, card in enumerate(sets):
        of_nodes = card.keyword != "ELSET"
        name = card.parameters["NSET" if of_nodes else "ELSET"].upper()
        blocks = members[name, card.scope, of_nodes]
        if of_nodes:
            blocks.append(node_set(mesh.point_sets[str(number)]))
        elif rows := mesh.cell_sets[str(number)]:
            blocks += chosen(cells, rows)
        for other in (word.upper() for word in _members(card) if not word.isdigit()):
            if (other, card.scope, of_nodes) not in members:
                raise InputError(f"the set {name} includes {other}, which is no set before it.")
            blocks += members[other, card.scope, of_nodes]
    groups = [
        group
        for (name, scope, _), blocks in members.items()
        for group in new_groups(name, [name, f"{scope}:{name}"], blocks)
    ]
    has_surfaces = any(card.keyword == "SURFACE" for card in cards)
    return Contents(mesh.points, cells, groups, _UNREAD_SURFACES if has_surfaces else "")


def _text(path: Path) -> str:
    def included(match: re.Match) -> str:
        if not (path.parent / match[1]).is_file():
            raise InputError(f"it includes {match[1]}, which is missing.")
        return _text(path.parent / match[1])

    return _INCLUDE.sub(included, decoded(plain_text(path.read_bytes())))


def _cards(text: str) -> list[_Card]:
    cards, scope = [], "part"
    for line in map(str.strip, text.split("\n")):
        if line.startswith("**") or not line:
            continue
        if line.startswith("*"):
            keyword, *rest = line[1:].split(",")
            pairs = (word.partition("=") for word in rest)
            parameters = {name.strip().upper(): value.strip(' \t"') for name, _, value in pairs}
            keyword = "".join(keyword.upper().split())
            scope = "assembly" if keyword == "ENDINSTANCE" else scope
            cards.append(_Card(keyword, parameters, [], scope))
        elif cards:
            cards[-1].lines.append(line)
    return cards


def _refuse_what_is_lost(cards: list[_Card]) -> None:
    remedy = "Export one part as a flat deck, with all of its nodes and elements listed."
    for keyword in ("PART", "INSTANCE"):
        if sum(card.keyword == keyword for card in cards) > 1:
            raise InputError(f"it has more than one *{keyword}. {remedy}")
    for card in cards:
        is_data = card.keyword in ("NODE", "ELEMENT", "NSET")
        is_indirect = "INPUT" in card.parameters or card.parameters.get("SYSTEM", "R") != "R"
        is_indirect |= card.keyword == "NSET" and "ELSET" in card.parameters
        if (card.keyword in _MAKE_OR_MOVE_NODES and card.lines) or (is_data and is_indirect):
            raise InputError(f"its *{card.keyword} does not list its data as it is used. {remedy}")


def _is_set(card: _Card) -> bool:
    """The assembly's own nodes are reference points, and are numbered apart from the mesh."""
    if card.scope == "assembly" and "INSTANCE" not in card.parameters:
        return False
    return card.keyword in ("NSET", "ELSET") or (
        card.keyword == "NODE" and "NSET" in card.parameters
    )


def _members(card: _Card) -> list[str]:
    rows = [[word.strip() for word in line.split(",") if word.strip()] for line in card.lines]
    if card.keyword == "NODE":
        return [row[0] for row in rows]
    if "GENERATE" in card.parameters:
        ranges = ((*map(int, row), 1)[:3] for row in rows)
        return [str(n) for first, last, step in ranges for n in range(first, last + 1, step)]
    return [word for row in rows for word in row]


def _coordinates(line: str) -> str:
    """A coordinate that is left out is zero."""
    words = [*plain_numbers(line.encode()).decode().split(","), "", "", ""]
    return ",".join(word.strip() or "0" for word in words[:4])


def _known_type(name: str) -> str:
    for pattern, known in _SHAPES.items():
        if match := re.fullmatch(pattern, name.upper()):
            return match.expand(known)
    return name.upper()
