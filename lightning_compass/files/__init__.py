"""Reading the user's saved masks, their label names and their tables, for `read_masks` and the command. Internal.

Files come as other programs and people left them. So nothing here is skipped in silence, and what could be read in two
ways is refused, or read with a warning. Start with `mask_folder.py`, which ties the modules about masks together.

Which files are cases:

- `entries.py` says what one entry of a folder is, and `listing.py` sorts a folder's entries into cases and the rest.
- `patterns.py` does the same for a path pattern, and `proposals.py` suggests a pattern where a folder is not
  understood.
- `folders.py` adds what holds for all the cases, from nnU-Net's layout (`nnunet.py`) and the files' headers
  (`names.py`).

Reading one case:

- `scans.py` reads an image file with a reader from `formats/`, and `label_maps.py` checks that it is a mask.
- `numbering.py` works out where each structure is in a folder's files. `segmentations.py` reads a case accordingly, and
  `whole_segmentation.py` makes one label map of it.
- `probabilities.py`, `images.py` and `members.py` find what else a case may have.
- `mask_writing.py` writes a result with the geometry of a case's file.

Tables:

- `text_tables.py` and `workbooks.py` read the cells, `tables.py` finds the header, and `case_rows.py` joins the rows to
  the cases.
- `measured.py` reads truths from those rows: `truth_columns.py` picks the columns, and `cell_values.py` the numbers.
"""
