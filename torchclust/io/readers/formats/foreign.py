"""Formats that are recognized only to say how to convert them."""

from __future__ import annotations

import re

from ..notes import Unreadable
from ..source import Source

_EXPORT = "Export the table from it as CSV."
_UNPACK = "Unpack it, and give the file or the folder inside."
BIOM = "a BIOM table", "Convert it with the biom-format package: biom convert -i FILE -o table.tsv --to-tsv"
_BY_START = (
    (
        rb"\x80[\x02-\x05]",
        "a Python pickle, which could run code when opened",
        "If you trust it, load it in Python and save the table with to_csv or to_parquet.",
    ),
    (rb"(?s:.{257})ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|\x1f\x9d", "packed with Zstandard, LZ4 or compress", _UNPACK),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"<stata_dta>", "a Stata file", _EXPORT),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _EXPORT),
    (rb"%PDF-", "a PDF document", "Give the table that it was made from."),
    (rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*", "an image", "Give a table with a row for each image."),
    (rb"(?s:.{344})n[+i]1\0", "a NIfTI image", "Mask the images into a matrix, as nilearn does, and save it as .npy."),
    (rb"FCS[23]\.\d", "a flow cytometry file", _EXPORT),
    (rb"BAM\x01|@HD\tVN", "a file of aligned reads", "Count the reads per gene first, as featureCounts does."),
    (rb"##fileformat=VCF", "a file of variant calls", "Export the genotypes as numbers, as plink --recode A does."),
    (rb"\^(DATABASE|SERIES|DATASET) = ", "a GEO SOFT file", "Download the series matrix in its place."),
    (rb"#METABOLOMICS WORKBENCH", "an mwTab file", "Download the study's table of results in its place."),
    (rb'(?s)\s*\{.*?"(format":\s*"Biological Observation Matrix|matrix_element_type")', *BIOM),
    (
        rb"(\xef\xbb\xbf)?(!Checksum[^\n]*\n)?\^HEADER",
        "SomaScan's ADAT",
        "Convert it with the somadata package: somadata.read_adat(FILE).pick_meta(0, ['SampleId'])"
        ".pick_meta(1, ['SeqId']).to_csv('table.csv')",
    ),
    (
        rb"(\xef\xbb\xbf)?<Header>\s+FileVersion",
        "NanoString's RCC",
        "Convert its folder in R: write.csv(nanostringr::read_rcc('FOLDER')$raw, 'table.csv', row.names = FALSE)",
    ),
    (rb"# Created by Octave", "in Octave's own text format", "Save it again with: save -v7"),
    (rb"version https://git-lfs", "a Git LFS pointer, and not the data", "Fetch the file with git lfs pull."),
    (
        rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype html|html|table|\?xml))",
        "a web page or XML, as a failed download often is",
        "Download the raw file, or open it in a spreadsheet program and save it as CSV.",
    ),
    (rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[', "JSON", "Load it with pandas.read_json, and save it with to_csv."),
)
_BY_MEMBER = (
    (r"content\.xml", "an OpenDocument file", "Save it as .xlsx or CSV."),
    (r"xl/workbook\.bin", "a binary Excel workbook (.xlsb)", "Save it as .xlsx or CSV."),
    (r"Index/Document\.iwa", "a Numbers document", _EXPORT),
    (r"word/document\.xml", "a Word document", "Copy the table into a spreadsheet."),
    (r".*/data\.pkl", "a PyTorch file, which could run code when opened", "Save the tensor with numpy.save."),
)


def refuse(source: Source) -> None:
    """Raise if the file is of a known format that is not read."""
    found = [each for each in _BY_START if re.match(each[0], source.head)]
    inside = [each for each in _BY_MEMBER if any(re.fullmatch(each[0], name) for name in source.members)]
    for _, what, remedy in (*inside, *found):
        raise Unreadable(f"It is {what}. {remedy}")
