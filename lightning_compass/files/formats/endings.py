"""Telling a file's format from the ending of its name.

The ending decides which reader opens an image, and whether an entry of a folder may be a mask at all. An output must
likewise be what its ending says, which `check_ending` sees to. All endings here are in lower case.
"""

from pathlib import Path

# The endings of each format that is read. The first one that fits counts, so ".seg.nrrd" comes before ".nrrd".
NIFTI = (".nii.gz", ".nii")
ANALYZE = (".img.gz", ".img")
FREESURFER = (".mgz", ".mgh")
NRRD = (".seg.nrrd", ".nrrd", ".nhdr")
METAIMAGE = (".mha", ".mhd")
DICOM = (".seg.dcm", ".dcm")
TIFF = (".tif", ".tiff")
FLAT_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp")
"""The formats that hold one 2D picture, whereas a TIFF may hold a stack."""
PICTURES = (*FLAT_PICTURES, *TIFF)
ENDINGS = (*NIFTI, *ANALYZE, *FREESURFER, *NRRD, *METAIMAGE, *DICOM, *PICTURES)
"""The endings of all images that can be read."""

UNREAD_ENDINGS = (
    *(".nii.bz2", ".nii.zst", ".hdr", ".hdr.gz", ".mnc", ".mnc.gz", ".gipl", ".gipl.gz", ".brik", ".mif", ".mrb"),
    *(".vti", ".pgm", ".pbm", ".ppm", ".jp2", ".czi", ".nd2", ".mrc"),
)
"""Images that nothing here reads, or not without another file."""
ARRAY_ENDINGS = (".npy", ".npz", ".h5", ".hdf5", ".mat", ".zarr", ".raw", ".zraw", ".vtk", ".stl")
"""Files that may hold a mask, or anything else."""
TABLE_ENDINGS = (".csv", ".tsv", ".xlsx")
"""The formats in which a table of results can be written."""
_ENDINGS_OF_KNOWN_FORMATS = (
    *(*TABLE_ENDINGS, *ENDINGS, *UNREAD_ENDINGS, *ARRAY_ENDINGS),
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".parquet", ".feather", ".sav", ".dta", ".rds", ".sqlite", ".db"),
    *(".html", ".htm", ".pdf", ".doc", ".docx", ".odt", ".rtf", ".pptx", ".tex", ".md", ".svg", ".eps", ".dicom"),
    *(".json", ".jsonl", ".xml", ".yaml", ".yml", ".toml", ".zip", ".gz", ".bz2", ".xz", ".tar"),
    *(".pkl", ".pickle", ".pt", ".pth", ".ckpt"),
)
"""The endings that promise a format. Any other, such as ``.txt`` or ``.v2``, promises none."""


def get_ending(path: Path, endings: tuple[str, ...] = ENDINGS) -> str:
    """Return the first of the ``endings`` that the name has, in any letter case, or else an empty string.

    By default the result is thus empty for anything but an image that can be read.
    """
    name = path.name.lower()
    for ending in endings:
        if name.endswith(ending):
            return ending
    return ""


def get_stem(path: Path) -> str:
    """Return the name without an image's ending. Any other ending stays.

    >>> get_stem(Path("case.1.NII.GZ")), get_stem(Path("notes.txt"))
    ('case.1', 'notes.txt')
    """
    return path.name[: len(path.name) - len(get_ending(path))]


def omits_empty_structures(path: Path) -> bool:
    """Return whether a header of this format, if it names structures, leaves out those that the mask does not have.

    Slicer and DICOM list what was found, whereas TotalSegmentator's table in a NIfTI file lists all that it looked for.
    """
    return get_ending(path) not in NIFTI


def check_ending(path: Path, kind: str, endings: tuple[str, ...]) -> None:
    """Refuse the name of an output if its ending promises another format than would be written.

    Args:
        path: The output.
        kind: What the message calls it, such as "table of intervals".
        endings: Those of the formats in which this kind of file is written.
    """
    name = path.name.lower()
    if name.endswith(_ENDINGS_OF_KNOWN_FORMATS) and not name.endswith(endings):
        raise ValueError(
            f"{path} would not be what its ending says, since a {kind} is not written in that format. End its name in "
            f"{' or '.join(endings)}."
        )
