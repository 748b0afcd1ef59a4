"""Writers for each image format, through other code than the package's readers. Affines lead to RAS."""

import gzip
import json
from pathlib import Path

import highdicom
import nibabel
import nrrd
import numpy as np
import pydicom
import SimpleITK
import tifffile
from pydicom.sr.codedict import codes

TO_LPS = np.diag([-1.0, -1, 1, 1])


def with_nibabel(kind):
    def write(path, labels, affine):
        nibabel.save(
            kind(labels, affine, dtype=labels.dtype) if "MGH" not in kind.__name__ else kind(labels, affine), path
        )

    return write


def with_simpleitk(path, labels, affine, compress=True):
    image, steps = SimpleITK.GetImageFromArray(labels.T), (TO_LPS @ affine)[:3]
    spacing = np.linalg.norm(steps[:, :3], axis=0)
    image.SetSpacing(spacing)
    image.SetDirection((steps[:, :3] / spacing).ravel())
    image.SetOrigin(steps[:, 3])
    SimpleITK.WriteImage(image, str(path), compress)


def with_pynrrd(space, signs):
    def write(path, labels, affine):
        steps = np.array(signs)[:, None] * affine[:3]
        nrrd.write(str(path), labels, {"space": space, "space directions": steps[:, :3].T, "space origin": steps[:, 3]})

    return write


def nrrd_by_hand(path, labels, *lines, encoding="utf-8"):
    """pynrrd cannot write text outside ASCII."""
    sizes = " ".join(map(str, labels.shape))
    head = ["NRRD0005", "type: uint8", f"dimension: {labels.ndim}", f"sizes: {sizes}", "encoding: gzip", *lines, "", ""]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes("\n".join(head).encode(encoding) + gzip.compress(labels.astype(np.uint8).tobytes("F")))


def slicer(path, segments, affine):
    """``segments`` has a mask for each name. As in Slicer, one gets a new layer only if it overlaps the others."""
    layers, lines = [], ["Segmentation_SourceRepresentation:=Binary labelmap"]
    for number, (name, mask) in enumerate(segments.items()):
        layer = next((at for at, layer in enumerate(layers) if not layer[mask].any()), len(layers))
        if layer == len(layers):
            layers.append(np.zeros(mask.shape, np.uint8))
        label = len([line for line in lines if line.endswith(f"_Layer:={layer}")]) + 1
        layers[layer][mask] = label
        lines += [f"Segment{number}_{line}" for line in (f"Name:={name}", f"LabelValue:={label}", f"Layer:={layer}")]
    vectors = ["({},{},{})".format(*column) for column in affine[:3].T]
    directions = ["none"] * (len(layers) > 1) + vectors[:3]
    lines += ["space: RAS", f"space directions: {' '.join(directions)}", f"space origin: {vectors[3]}"]
    lines.append(f"kinds: {'list ' * (len(layers) > 1)}domain domain domain")
    pixels = np.stack(layers) if len(layers) > 1 else layers[0] if layers else np.zeros((1, 1, 1))
    nrrd_by_hand(path, pixels, *lines)


def ome_tiff(path, labels, affine):
    steps = 1000 * np.linalg.norm(affine[:3, :3], axis=0)
    sizes = {f"PhysicalSize{axis}": float(step) for axis, step in zip("XYZ", steps, strict=True)}
    tifffile.imwrite(path, labels.T, ome=True, photometric="minisblack", metadata={"axes": "ZYX", **sizes})


def imagej_tiff(path, labels, affine):
    x, y, z = 1000 * np.linalg.norm(affine[:3, :3], axis=0)
    metadata = {"axes": "ZYX", "spacing": z, "unit": "micron"}
    tifffile.imwrite(path, labels.T, imagej=True, resolution=(1 / x, 1 / y), metadata=metadata)


def nnunet_tiff(path, labels, affine):
    tifffile.imwrite(path, labels.T, photometric="minisblack", compression="zlib")
    spacing = np.linalg.norm(affine[:3, :3], axis=0)[::-1].tolist()
    Path(path).with_suffix(".json").write_text(json.dumps({"spacing": spacing}))


def dicom_seg(path, segments, affine, kind="BINARY"):
    """``segments`` has a mask for each name. Empty frames are left out, as is usual."""
    masks = np.stack([mask.T for mask in segments.values()], axis=-1).astype(float if kind == "FRACTIONAL" else bool)
    source = _scan_header(masks.shape[1:3])
    volume = highdicom.Volume(
        masks,
        TO_LPS @ affine[:, [2, 1, 0, 3]],
        "PATIENT",
        source.FrameOfReferenceUID,
        channels={"SegmentNumber": list(range(1, len(segments) + 1))},
    )
    descriptions = [
        highdicom.seg.SegmentDescription(number, name, codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL")
        for number, name in enumerate(segments, 1)
    ]
    maker = ("maker", "model", "1", "1")
    uid = highdicom.UID
    segmentation = highdicom.seg.Segmentation([source], volume, kind, descriptions, uid(), 1, uid(), 1, *maker)
    segmentation.SpecificCharacterSet = "ISO_IR 192"
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    segmentation.save_as(path)


def other_dicom(path, sop_class):
    header = _scan_header((4, 4))
    header.SOPClassUID = sop_class
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    header.save_as(path, enforce_file_format=True)


def _scan_header(shape):
    header = pydicom.Dataset()
    header.file_meta = pydicom.dataset.FileMetaDataset()
    header.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    header.SOPClassUID, header.Modality = pydicom.uid.CTImageStorage, "CT"
    for keyword in ("SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"):
        setattr(header, keyword, highdicom.UID())
    for keyword in ("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID"):
        setattr(header, keyword, "")
    header.StudyDate = header.StudyTime = ""
    header.Rows, header.Columns = shape
    header.ImageOrientationPatient, header.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [0, 0, 0]
    header.PixelSpacing, header.SliceThickness = [1, 1], 1
    return header
