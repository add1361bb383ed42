"""The report that is drawn automatically after a run."""

import logging
from pathlib import Path

LARGEST_PICTURE = 2_000_000  # the report of a mesh with more cells is left for `darcyx report`


def draw_report(folder: Path, cells: int) -> None:
    """Write a run's report, unless its mesh is very large. A failure to write it is only a warning."""
    log = logging.getLogger("darcyx")
    if cells > LARGEST_PICTURE:
        log.info("the mesh is large, so the report is left for `darcyx report %s`", folder)
        return
    from darcyx.report.run_page import report_run  # loads Matplotlib

    try:
        report_run(folder)
    except OSError as error:
        log.warning("the run is complete, but its report is not: %s", error)
