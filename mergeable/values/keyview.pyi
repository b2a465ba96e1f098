from typing import Self, final

from mergeable.values.keys import Keys

@final
class KeyView:
    def __new__(cls, keys: Keys) -> Self: ...
