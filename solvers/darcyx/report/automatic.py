"""The report that follows a run by itself."""

import logging
from pathlib import Path

LARGEST_PICTURE = 2_000_000  # cells; beyond it the report waits for `darcyx report`


def draw_report(folder: Path, cells: int) -> None:
    log = logging.getLogger("darcyx")
    if cells > LARGEST_PICTURE:
        log.info("the mesh is large, so the report is left for `darcyx report %s`", folder)
        return
    from darcyx.report.pages import report_run  # loads Matplotlib

    try:
        report_run(folder)
    except OSError as error:
        log.warning("the run is complete, but its report is not: %s", error)
