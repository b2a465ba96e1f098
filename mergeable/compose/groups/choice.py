"""Which `Groups` a sketch gets."""

from mergeable.compose.composite import Composite
from mergeable.compose.groups.adapter import Adapter
from mergeable.compose.groups.base import Groups
from mergeable.compose.groups.flat import FlatGroups
from mergeable.compose.groups.members import MemberGroups
from mergeable.compose.groups.timed import TimedGroups
from mergeable.compose.groups.windowed import WindowedGroups
from mergeable.compose.windowed import Windowed
from mergeable.protocol.groupable import OneGroup
from mergeable.protocol.sketch import Sketch
from mergeable.windows.timed import Timed


def groups_of(template: Sketch) -> Groups:
    """No groups yet, of an empty sketch."""
    if template._built_in:  # A user's subclass may change any hook, so it needs real objects.
        if isinstance(template, OneGroup):
            return FlatGroups(template)
        if isinstance(template, Composite):
            return MemberGroups(template, groups_of)
        if isinstance(template, Windowed):
            return WindowedGroups(template, groups_of)
    return TimedGroups(template) if isinstance(template, Timed) else Adapter(template)
