"""Pairing each prediction that the user gives with its truth and its row of the table.

Predictions and truths may be lists, generators, mappings by name or pandas Series. `GivenCases` matches them by name if
both have names, and otherwise by position. It yields one `GivenCase` at a time, so that a generator can serve more
scans than fit in memory. No array is looked at here: `CaseMeasurer` takes each case next.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from itertools import count
from typing import Any

from lightning_compass._wording import as_label, list_names
from lightning_compass.measure.given.saved import SavedPrediction, SavedPredictions, reorder_name
from lightning_compass.measure.given.table import CaseTable, PatternFields, has_named_index
from lightning_compass.prediction import Prediction
from lightning_compass.settings import Settings

_EXHAUSTED = object()
"""What ``next`` returns at the end of an iterator here. ``None`` would not do, since it stands for an unknown truth."""


@dataclass
class GivenCase:
    """One prediction with all that came with it, still in the user's own form.

    Attributes:
        position: Its index among the cases, from 0.
        name: Its key as text, if the predictions are a mapping.
        prediction: A `Prediction`, or a bare label map.
        truth: A mask, a number, a mapping of metric names to those, or ``None`` if it has none.
        cells: Its cells in the columns of the table that the settings name.
        texts: Its cells in every column, as text, by which a test can be divided. ``None`` if no truths were given.
    """

    position: int
    name: str | None
    prediction: Any
    truth: Any
    cells: dict[Any, Any]
    texts: dict[str, str] | None

    @property
    def label(self) -> str:
        """What a message calls the case: its quoted name, or else its position."""
        return str(self.position) if self.name is None else repr(self.name)


class GivenCases:
    """The cases in the arguments of a `Calibrator` method, to be iterated once.

    Whatever can be checked without reading a case is checked on construction, so that a mistake shows before the slow
    work starts. The length of a generator can only be checked while it is read.

    Args:
        predictions: An iterable of predictions, or a mapping from names to them.
        truths: The same for the truths, or ``None`` for new cases.
        table: A DataFrame, a dict of columns, or ``None``.
        settings: The settings, which say what columns of the table are read.
        skips_unlabelled: Whether to leave out, unread, the named predictions that have no truth.

    Attributes:
        count: The number of cases, if that is known beforehand.
        remarks: Lines for the summary that list the names which did not match.
    """

    def __init__(self, predictions: Any, truths: Any, table: Any, settings: Settings, skips_unlabelled: bool) -> None:
        _check_is_collection(predictions, "predictions")
        self._predictions = predictions
        self._truths = truths
        self.remarks: list[str] = []

        # These two map a case's name, which is text, to its key in the user's mapping. They are None without names.
        self._prediction_keys: dict[str, Any] | None = None
        self._truth_keys: dict[str, Any] | None = None
        if isinstance(predictions, Mapping):
            self._prediction_keys = {as_label(key): key for key in predictions}
        pattern_fields = _find_pattern_fields(predictions)
        if truths is not None:
            self._truths = self._as_mapping_or_iterable(truths)
        if isinstance(self._truths, Mapping):
            self._truth_keys = _name_truth_keys(self._truths, pattern_fields)
            self._match_names(skips_unlabelled)

        names = self._list_names()
        optional_columns = _list_optional_columns(settings)
        self._table = CaseTable(table, names, list_needed_columns(settings), optional_columns, pattern_fields)

        self.count: int | None = None
        if names is not None:
            self.count = len(names)
        elif isinstance(predictions, Sized):
            self.count = len(predictions)
        if self.count is not None:
            self._check_lengths(self.count)

    def __iter__(self) -> Iterator[GivenCase]:
        names = self._list_names()
        predictions = self._iterate_predictions()
        ordered_truths = None
        if self._truths is not None and self._truth_keys is None:
            ordered_truths = iter(self._truths)

        # A loop over enumerate(predictions) would hold on to each case while the next one is loaded.
        for position in count():
            prediction = next(predictions, _EXHAUSTED)
            if prediction is _EXHAUSTED:
                break
            name = None if names is None else names[position]
            if ordered_truths is None:
                truth = self._look_up_truth(name)
            else:
                truth = next(ordered_truths, _EXHAUSTED)
                if truth is _EXHAUSTED:
                    raise self._make_length_error(position, has_more_truths=False)
            texts = None if self._truths is None else self._table.read_texts(position, name)
            yield GivenCase(position, name, prediction, truth, self._table.read_cells(position, name), texts)
            del prediction, truth  # so that the next case can take their memory

        case_count = position
        if case_count == 0:
            raise ValueError("There are no predictions. Give at least one; a generator can be read only once.")
        self._table.check_length(case_count)
        if ordered_truths is not None and next(ordered_truths, _EXHAUSTED) is not _EXHAUSTED:
            raise self._make_length_error(case_count, has_more_truths=True)

    def _list_names(self) -> list[str] | None:
        if self._prediction_keys is None:
            return None
        return list(self._prediction_keys)

    def _iterate_predictions(self) -> Iterator[Any]:
        if self._prediction_keys is None:
            return iter(self._predictions)
        return map(self._predictions.get, self._prediction_keys.values())

    def _look_up_truth(self, name: str | None) -> Any:
        if self._truth_keys is None or name not in self._truth_keys:
            return None
        return self._truths[self._truth_keys[name]]

    def _as_mapping_or_iterable(self, truths: Any) -> Any:
        """Return the truths as a mapping if they are to be matched by name, and refuse forms that are ambiguous."""
        _check_is_collection(truths, "truths")
        if hasattr(truths, "columns"):
            raise TypeError(
                "truths cannot be a whole DataFrame. Give one column, as in frame.set_index('case')['volume'], or for "
                "several metrics frame.set_index('case')[[...]].to_dict('index')."
            )
        if self._prediction_keys is None:
            if isinstance(truths, Mapping):
                raise ValueError(
                    "The truths have names and the predictions have none, so they cannot be matched. Give both as "
                    "mappings from the cases' names, or both as lists. For several metrics, each case's truth is a "
                    "mapping."
                )
            return truths

        if has_named_index(truths):
            if truths.index.has_duplicates:
                raise ValueError(f"The truths name the case {truths.index[truths.index.duplicated()][0]!r} twice.")
            return truths.to_dict()
        if hasattr(truths, "iloc"):  # a Series whose index holds whole numbers
            numbers = [as_label(number) for number in truths.index]
            if numbers != list(self._prediction_keys) and self._prediction_keys.keys() & numbers:
                raise ValueError(
                    "The truths' index may hold the cases' names, or only the numbers of rows. If they are names, give "
                    "truths.to_dict(). If the truths are in the predictions' order, give truths.to_list()."
                )
        return truths

    def _match_names(self, skips_unlabelled: bool) -> None:
        """Note the names that only one of the two mappings has, and raise if they share none."""
        assert self._prediction_keys is not None
        assert self._truth_keys is not None
        unlabelled = [name for name in self._prediction_keys if name not in self._truth_keys]
        unpredicted = [name for name in self._truth_keys if name not in self._prediction_keys]
        if self._prediction_keys and len(unlabelled) == len(self._prediction_keys):
            raise ValueError(
                f"No name is in both the predictions ({list_names(unlabelled, 3)}) and the truths "
                f"({list_names(unpredicted, 3) or 'none'}). Give each truth the name of its prediction, also with "
                "case=."
            )
        self.remarks = describe_unmatched_names(unlabelled, unpredicted)
        if skips_unlabelled:
            for name in unlabelled:
                del self._prediction_keys[name]

    def _check_lengths(self, case_count: int) -> None:
        """Check that a table or truths which are matched by position have an entry for each case."""
        self._table.check_length(case_count)
        if self._truth_keys is not None or not isinstance(self._truths, Sized):
            return
        truth_count = len(self._truths)
        if truth_count != case_count:
            raise self._make_length_error(min(case_count, truth_count), has_more_truths=truth_count > case_count)

    def _make_length_error(self, paired: int, has_more_truths: bool) -> ValueError:
        """Make the error for predictions and truths of which only the first ``paired`` have a partner."""
        if has_more_truths:
            finding = f"There are more truths than the {paired} predictions, so the case {paired} has no prediction."
        else:
            names = self._list_names()
            case = paired if names is None else repr(names[paired])
            finding = f"There are only {paired} truths, so the case {case} has none."
        return ValueError(f"{finding} Give one for each prediction, in their order, with None where it is not known.")


def describe_unmatched_names(unlabelled: list[str], unpredicted: list[str]) -> list[str]:
    """Return the summary's remarks on predictions that have no truth, and on truths that have no prediction."""
    remarks = []
    if unlabelled:
        remarks.append(f"{len(unlabelled)} predictions have no label: {list_names(unlabelled, 20)}.")
    if unpredicted:
        remarks.append(f"{len(unpredicted)} truths have no prediction: {list_names(unpredicted, 20)}.")
    return remarks


def list_needed_columns(settings: Settings) -> dict[Any, str]:
    """Return the columns that the table must have, each with the words that say in an error what it is for."""
    needed: dict[Any, str] = dict.fromkeys(settings.derived_columns, "a parameter of a Derived function")
    for name, metric in settings.metrics.items():
        needed |= dict.fromkeys(metric.where, f"the rows of {name!r}")
        if metric.image is not None:
            needed[metric.image] = f"the image that {name!r} is measured on"
    if settings.guarantee.group is not None:
        needed[settings.guarantee.group] = "each case's group"
    if settings.case is not None:
        needed[settings.case] = "the case that each row belongs to"
    return needed


def check_stated_spacings(settings: Settings, table: Any) -> None:
    """Raise if a metric's ``spacing=`` cannot be followed here, since it must not be passed over in silence."""
    for name, metric in settings.every_metric.items():
        if callable(metric.spacing):
            raise TypeError(
                f"The spacing= of {name!r} is a function of a batch, and there are no batches here. Give numbers or a "
                "column of the table, or give each Prediction its spacing."
            )
        if isinstance(metric.spacing, str | int):
            needed = {metric.spacing: f"the spacing of {name!r}"}
            CaseTable(table, names=None, needed=needed, optional=())  # which raises if the column is absent


def _find_pattern_fields(cases: Any) -> PatternFields:
    """Return each case's values for the fields of a path pattern, or nothing unless all cases have the same fields.

    A user's own lazy mapping is not looked into, since that would load every case.
    """
    if not isinstance(cases, dict | SavedPredictions):
        return {}
    fields_by_name = {}
    for key, case in cases.items():
        if isinstance(case, SavedPrediction):
            fields_by_name[as_label(key)] = case.fields

    field_sets = {frozenset(fields) for fields in fields_by_name.values()}
    are_all_saved = len(fields_by_name) == len(cases)
    if are_all_saved and len(field_sets) == 1 and all(field_sets):
        return fields_by_name
    return {}


def _name_truth_keys(truths: Mapping[Any, Any], predicted_fields: PatternFields) -> dict[str, Any]:
    """Return the keys of ``truths``, each under the name that its case has among the predictions.

    Two path patterns may have the same fields in another order, and so give one case two names.
    """
    true_fields: PatternFields = {}
    field_order: list[str] = []
    if predicted_fields:
        true_fields = _find_pattern_fields(truths)
        field_order = list(next(iter(predicted_fields.values())))

    keys_by_name = {}
    for key in truths:
        true_name = as_label(key)
        predicted_name = reorder_name(field_order, true_name, true_fields.get(true_name, {}))
        keys_by_name[predicted_name] = key
    return keys_by_name


def _list_optional_columns(settings: Settings) -> list[Any]:
    """List the columns that are read only if the table has them."""
    columns: list[Any] = []
    for metric in settings.every_metric.values():
        if isinstance(metric.spacing, str | int):
            columns.append(metric.spacing)
    if settings.shift.key is not None:  # new cases may lack their class
        columns.append(settings.shift.key)
    return columns


def _check_is_collection(values: Any, what: str) -> None:
    """Refuse a path, or a single case, where a list or a mapping of cases is expected. ``what`` names the argument."""
    if isinstance(values, str | os.PathLike):
        raise TypeError(f"{what} is a path. For a folder of masks, pass read_masks({os.fspath(values)!r}).")
    if isinstance(values, Prediction) or not isinstance(values, Iterable):
        raise TypeError(f"{what} is one {type(values).__name__}. Give a list, or a mapping from the cases' names.")
