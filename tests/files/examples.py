"""Small files for the tests of this folder, and short ways to read them."""

import openpyxl

from fedmix.files.file import TableFile
from fedmix.schema import Encoding, Survey


def saved(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def sheet_of(folder, rows, *, percent="", merged=(), name="table.xlsx"):
    """A workbook whose columns in `percent`, such as "BC", are formatted as percentages."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column in percent:
        for cell in book.active[column]:
            cell.number_format = "0.00%"
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(folder / name)
    return folder / name


def parsed(path, **options):
    return TableFile(path).parse("client", "y", **options)


def trained(*paths):
    """The encoding of nodes that hold these files, as a model file gives it back."""
    encoding = Encoding.agree([Survey.of(parsed(path)) for path in paths])
    return Encoding.from_stored(encoding.to_stored())
