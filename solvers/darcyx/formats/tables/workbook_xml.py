"""What the XML in a workbook says beyond the values of its cells: its size, its percentages and its formulas."""

import io
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from xml.parsers import expat

from darcyx.formats.errors import CaseError
from darcyx.formats.libraries import load_library
from darcyx.formats.limits import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS, check_bytes

_COLUMN_LETTERS = re.compile(rb""" r=["']([A-Za-z]+)""")
_ROW_NUMBER = re.compile(rb"""row [^>]*?\br=["'](\d+)""")
_EPOCH_1904 = re.compile(rb"""date1904=["'](?:1|true)|null-date [^>]*["']1904""")
_PERCENT_FORMAT = re.compile(rb"""numFmtId=["'](?:9|10)["']|formatCode=["'][^"']*%""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
# A formula with a result other than the zero that some programs store in the place of any.
_FORMULA_WITH_RESULT = re.compile(rb"""t=["']str["']|(?:</(?:\w+:)?f>|<(?:\w+:)?f [^>]*/>)\s*<(?:\w+:)?v>(?!0?<)""")

type Cells = set[tuple[int, int]]  # rows and columns, counted from 0


@dataclass
class Contents:
    """What a search through the XML of a zipped workbook has found."""

    is_excel: bool = False
    counts_from_1904: bool = False
    has_percent_format: bool = False
    lacks_results: bool = False  # whether it has formulas, none of which was ever calculated
    percentages: Cells = field(default_factory=set)
    formulas: Cells = field(default_factory=set)


def scan(name: str, raw: bytes) -> Contents:
    """Search a workbook's XML, and refuse one that unpacks to too many bytes or whose cells would fill the memory."""
    found, has_formulas, has_results, asks_to_calculate, has_zeros = Contents(), False, False, False, False
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_bytes(f"unpacked, {name}", sum(item.file_size for item in archive.infolist()), MAX_WORKBOOK_BYTES)
        for item in archive.infolist():
            with archive.open(item) as file:
                content = file.read(item.file_size + 1)  # fails if the archive understates it
            if item.filename.endswith(".bin") and "worksheets/sheet" in item.filename:
                raise CaseError(f"{name} is a binary workbook; save it as .xlsx")
            _check_extent(name, *(_ods_extent if item.filename == "content.xml" else _xlsx_extent)(content))
            if item.filename.endswith(("workbook.xml", "content.xml")):
                found.is_excel = item.filename.endswith("workbook.xml")
                found.counts_from_1904 = bool(_EPOCH_1904.search(content))
                asks_to_calculate = b"fullCalcOnLoad" in content
            elif item.filename.endswith("styles.xml"):
                found.has_percent_format = bool(_PERCENT_FORMAT.search(content))
            elif "worksheets/" in item.filename and _FORMULA.search(content):
                has_formulas, has_zeros = True, has_zeros or b"</f><v>0<" in content
                has_results = has_results or bool(_FORMULA_WITH_RESULT.search(content))
    found.lacks_results = has_formulas and not has_results and (asks_to_calculate or not has_zeros)
    return found


def locate_cells(raw: bytes, title: str, contents: Contents) -> None:
    """Add to `contents` the cells of a sheet that show percentages or lack results. It is slow, so only if any may."""
    if not (contents.is_excel and (contents.has_percent_format or contents.lacks_results)):
        return
    openpyxl = load_library("openpyxl", "openpyxl", "a workbook with percentages or formulas")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it drops
        sheet = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=not contents.lacks_results)[title]
        sheet.reset_dimensions()  # some programs state them wrongly
        for cell in (cell for row in sheet.iter_rows() for cell in row if cell.value is not None):
            if cell.data_type == "f":
                contents.formulas.add((cell.row - 1, cell.column - 1))
            elif "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
                contents.percentages.add((cell.row - 1, cell.column - 1))


def _check_extent(name: str, rows: float, columns: float) -> None:
    if rows * columns > MAX_WORKBOOK_CELLS:
        letters = load_library("openpyxl.utils", "openpyxl", "a workbook").get_column_letter(int(min(columns, 18278)))
        raise CaseError(
            f"a sheet of {name} reaches to the cell {letters}{rows:.0f}, past the limit of"
            f" {MAX_WORKBOOK_CELLS:,} cells; delete what lies far from the table, or save it as CSV"
        )


def _xlsx_extent(content: bytes) -> tuple[float, float]:
    """Return the last row and the last column that the XML of an Excel sheet names."""
    letters = max(set(_COLUMN_LETTERS.findall(content)), key=lambda word: (len(word), word.upper()), default=b"")
    columns = sum((letter - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1][:8]))
    return max(map(float, _ROW_NUMBER.findall(content)), default=0), columns


def _ods_extent(content: bytes) -> tuple[float, float]:
    """Return the last row and column with a value in the largest sheet of an OpenDocument file, repeats written out."""
    extents, row, column = [[0.0, 0.0]], 0.0, 0.0

    def visit(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column
        if tag == "table:table":
            extents.append([0, 0])
            row = 0
        elif tag == "table:table-row":
            row, column = row + float(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            column += float(attributes.get("table:number-columns-repeated", 1))
            if any(key.startswith("office:") for key in attributes):
                extents[-1] = [row, max(column, extents[-1][1])]

    parser = expat.ParserCreate()
    parser.StartElementHandler = visit
    parser.Parse(content, True)
    rows, columns = max(extents, key=lambda extent: extent[0] * extent[1])
    return rows, columns
