"""Find columns by what their headings say."""

import re
from collections.abc import Sequence


def by_heading(headings: Sequence[str], roles: Sequence[str]) -> list[int | None]:
    """The column for each role, a pattern, where exactly one heading matches."""
    found = (
        [c for c, name in enumerate(headings) if re.fullmatch(role, name, re.IGNORECASE)]
        for role in roles
    )
    return [matches[0] if len(matches) == 1 else None for matches in found]


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
