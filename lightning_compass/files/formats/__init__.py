"""A reader for each image format, built on the library that was made for it. Internal.

Every reader has a function ``read_layers``, which returns a `Scan` whose axes are in nibabel's order (x, y, z), and
whose affine leads to RAS in millimetres. It returns several, called layers, only if the file holds segments that
overlap. A format whose header can name the labels also has ``read_tables``. `files/scans.py` chooses the reader.

- `endings.py` tells a file's format from its name, and `common.py` has what all readers share.
- `nifti.py` reads NIfTI, Analyze and FreeSurfer's files.
- `nrrd_header.py` and `nrrd_files.py` read NRRD, and `metaimage.py` MetaImage. `itk_images.py` serves both formats.
- `dicom_seg.py` reads DICOM segmentations.
- `pictures.py` reads PNG, JPEG and their like, and `tiff.py` TIFF pictures and stacks.
"""
