"""The announcement of the stages of a long set-up.

The commands show the current stage now and then. In Python it goes to a logger, at the level DEBUG.
"""

import logging

stage_log = logging.getLogger("darcyx.setup")


def announce_stage(stage: str) -> None:
    """Record the stage that the set-up has reached, in words such as "placing well 20 of 300"."""
    stage_log.debug(stage)
