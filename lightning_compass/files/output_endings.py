"""An output must be what its ending says."""

from pathlib import Path

from lightning_compass.files.formats.endings import ARRAY_ENDINGS, ENDINGS, UNREAD_ENDINGS

TABLE_ENDINGS = (".csv", ".tsv", ".xlsx")
_FORMATS = (
    *(*TABLE_ENDINGS, *ENDINGS, *UNREAD_ENDINGS, *ARRAY_ENDINGS),
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".parquet", ".feather", ".sav", ".dta", ".rds", ".sqlite", ".db"),
    *(".html", ".htm", ".pdf", ".doc", ".docx", ".odt", ".rtf", ".pptx", ".tex", ".md", ".svg", ".eps", ".dicom"),
    *(".json", ".jsonl", ".xml", ".yaml", ".yml", ".toml", ".zip", ".gz", ".bz2", ".xz", ".tar"),
    *(".pkl", ".pickle", ".pt", ".pth", ".ckpt"),
)
"""The endings that promise a format. Any other, such as ``.txt`` or ``.v2``, promises none."""


def check_ending(path: Path, kind: str, endings: tuple[str, ...]) -> None:
    """``endings`` are those of the formats in which this ``kind`` of file is written."""
    name = path.name.lower()
    if name.endswith(_FORMATS) and not name.endswith(endings):
        raise ValueError(
            f"{path} would not be what its ending says, since a {kind} is not written in that format. End its name in "
            f"{' or '.join(endings)}."
        )
