"""Telling the user of a guess that may be wrong."""

import logging
import sys
from contextlib import suppress

log = logging.getLogger("mergeable")


class Notes:
    """Says each thing once, for all the files of a job."""

    def __init__(self, quiet: bool = False) -> None:
        self._said: set[object] = set()
        self._quiet = quiet

    def say(self, message: str, topic: object = None) -> None:
        """Of the messages that share a topic, only the first is said."""
        if self._quiet or (topic or message) in self._said:
            return
        self._said.add(topic or message)
        if (distributed := sys.modules.get("distributed")) is not None:
            with suppress(ValueError):  # It is raised unless this is a worker.
                in_own_process = distributed.get_worker().nanny is not None
                distributed.warn(message)
                if in_own_process:
                    return
        log.warning("%s", message)
