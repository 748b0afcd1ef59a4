"""Keeping one scan of each patient, for ``--patients``, since scans of one patient are not independent cases."""

from collections.abc import Collection, Sequence
from pathlib import Path

from lightning_compass.command.columns import CaseColumns
from lightning_compass.conformal.calibrating import check_folds
from lightning_compass.files.case_rows import CaseRows, as_patient
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.files.tables import is_table
from lightning_compass.measure.identity import PATIENT_COLUMNS, hash_case_ids
from lightning_compass.measure.measurements import Measurements


class Patients:
    """Whose each labelled scan is.

    Args:
        stated: A table with a column of patients, or the name of such a column among the ``columns``.
        predictions: The scans, whose folds must not share a patient.
        labelled: The names of those that have a truth.
        columns: What else is known of them.
    """

    def __init__(self, stated: str, predictions: MaskFolder, labelled: Sequence[str], columns: CaseColumns) -> None:
        is_a_table = is_table(Path(stated))
        if not is_a_table:
            columns.check_table_for(stated)
        if is_a_table:
            rows = CaseRows(Path(stated), predictions.folder)
            column = rows.table.find_first_column(PATIENT_COLUMNS)
            if column is None:
                raise ValueError(
                    f"{stated} has no column named 'patient'. {rows.table.list_columns()} Name the one that is meant, "
                    f"as in --table {stated} --patients COLUMN."
                )
            rows.table.check_single(column)
            patients = [rows.require_one_value(column, name, as_patient) for name in labelled]
            self._remarks = [*rows.remarks, f"the column {rows.table.headings[column]!r} gives each case's patient."]
        elif columns.has(stated):
            patients = columns.read(stated, labelled, as_patient)
            self._remarks = [f"the column {stated!r} gives each case's patient."]
        else:
            raise ValueError(
                f"--patients {stated} names no file, and no column of a table or field of a path pattern. "
                f"{columns.list_columns(stated) or 'Name the table that has it with --table.'}"
            )
        self._patients = dict(zip(labelled, patients, strict=True))
        check_folds(patients, [predictions[name].fold for name in labelled], "patient")

    def list_codes(self) -> list[int]:
        """List the hashes of the patients' ids, by which a calibration knows them again."""
        return hash_case_ids(self._patients.values()).unique().tolist()

    def find_scans_of(self, codes: Collection[int]) -> set[str]:
        """Return the names of the scans whose patients have these codes."""
        wanted = set(codes)
        own_codes = hash_case_ids(self._patients.values()).tolist()
        return {name for name, code in zip(self._patients, own_codes, strict=True) if code in wanted}

    def one_scan_each(self, measurements: Measurements) -> tuple[Measurements, list[str]]:
        """Return one scan of each patient, among those that turned out to have a truth, and remarks for the summary.

        A hash of the names decides, since the first scans or the last need not be typical.
        """
        names = measurements.names
        has_truth = measurements.rows.has_truth
        if not has_truth.any():
            return measurements, ["no scan has a truth."]
        in_random_order = [position for position in hash_case_ids(names).argsort().tolist() if has_truth[position]]
        chosen = {self._patients[names[position]]: position for position in in_random_order}
        remark = f"one scan of each of {len(chosen)} patients counts, of {len(in_random_order)} scans with a truth."
        return measurements[sorted(chosen.values())], [*self._remarks, remark]


def remark_on_repeated_patients(labelled: Sequence[str], columns: CaseColumns) -> list[str]:
    """Return a remark for a run without ``--patients``, if a table or a pattern shows some patient twice."""
    for column in filter(columns.has, PATIENT_COLUMNS):
        patients = columns.read_where_known(column, labelled, as_patient)
        if len(set(patients)) < len(patients):
            return [
                f"the column {column!r} shows {len(patients)} scans of {len(set(patients))} patients, and each scan "
                f"counts as a case. Scans of one patient are not independent: pass --patients {column}."
            ]
    return []
