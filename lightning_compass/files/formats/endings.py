"""What a file's name says about its format."""

from pathlib import Path

NIFTI = (".nii.gz", ".nii")
ANALYZE = (".img.gz", ".img")
FREESURFER = (".mgz", ".mgh")
NRRD = (".seg.nrrd", ".nrrd", ".nhdr")
METAIMAGE = (".mha", ".mhd")
DICOM = (".seg.dcm", ".dcm")
TIFF = (".tif", ".tiff")
FLAT_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp")
PICTURES = (*FLAT_PICTURES, *TIFF)
ENDINGS = (*NIFTI, *ANALYZE, *FREESURFER, *NRRD, *METAIMAGE, *DICOM, *PICTURES)

UNREAD_ENDINGS = (
    *(".nii.bz2", ".nii.zst", ".hdr", ".hdr.gz", ".mnc", ".mnc.gz", ".gipl", ".gipl.gz", ".brik", ".mif", ".mrb"),
    *(".vti", ".pgm", ".pbm", ".ppm", ".jp2", ".czi", ".nd2", ".mrc"),
)
"""Images that nothing here reads, or not without another file."""
ARRAY_ENDINGS = (".npy", ".npz", ".h5", ".hdf5", ".mat", ".zarr", ".raw", ".zraw", ".vtk", ".stl")
"""Files that may hold a mask, or anything else."""


def ending_of(path: Path) -> str:
    """Empty if it is not an image that can be read."""
    name = path.name.lower()
    return next((ending for ending in ENDINGS if name.endswith(ending)), "")


def stem_of(path: Path) -> str:
    """The name without an image's ending."""
    return path.name[: len(path.name) - len(ending_of(path))]


def omits_empty_structures(path: Path) -> bool:
    """For a file whose header names structures.

    Slicer and DICOM list what was found, whereas TotalSegmentator's table in a NIfTI file lists all that it looked for.
    """
    return ending_of(path) not in NIFTI
