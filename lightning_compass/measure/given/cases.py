"""Pairing the predictions that a user gives with their truths and their rows of the table, one case at a time."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from itertools import count
from typing import Any

from lightning_compass._wording import as_label, listed
from lightning_compass.measure.given.saved import SavedPrediction, SavedPredictions, name_in_order_of
from lightning_compass.measure.given.table import CaseTable, Fields, has_named_index
from lightning_compass.prediction import Prediction
from lightning_compass.settings import Settings

_EXHAUSTED = object()


@dataclass
class GivenCase:
    """One prediction, with all that came with it. ``truth`` is ``None`` if it has none.

    ``cells`` has the columns that the settings name. ``texts`` has them all, if the cases come with truths.
    """

    position: int
    name: str | None
    prediction: Any
    truth: Any
    cells: dict[Any, Any]
    texts: dict[str, str] | None

    @property
    def label(self) -> str:
        """What a message calls it."""
        return str(self.position) if self.name is None else repr(self.name)


class GivenCases:
    """The arguments of one of the `Calibrator`'s verbs, to be iterated once. What can be checked first, is.

    Args:
        predictions, truths, table: As the user gave them. ``truths`` is ``None`` for new cases.
        settings: They say which columns are read.
        skips_unlabelled: Named predictions that have no truth need not be read.

    Attributes:
        count: The number of cases, if that is known beforehand.
        remarks: Which names did not match.
    """

    def __init__(self, predictions: Any, truths: Any, table: Any, settings: Settings, skips_unlabelled: bool) -> None:
        _check_several(predictions, "predictions")
        self._predictions = predictions
        self._keys = {as_label(key): key for key in predictions} if isinstance(predictions, Mapping) else None
        self._fields = _fields_by_name(predictions)
        self.remarks: list[str] = []
        self._truths = truths
        self._truth_keys = None
        if truths is not None:
            self._truths = self._as_mapping_or_iterable(truths)
        if isinstance(self._truths, Mapping):
            self._truth_keys = _keys_by_predicted_name(self._truths, self._fields)
            self._match_names(skips_unlabelled)

        names = None if self._keys is None else list(self._keys)
        self._table = CaseTable(table, names, *_columns_to_read(settings), self._fields)
        self.count = len(predictions) if isinstance(predictions, Sized) else None
        self.count = self.count if names is None else len(names)
        if self.count is not None:
            self._table.check_length(self.count)
            if self._truth_keys is None and isinstance(self._truths, Sized) and len(self._truths) != self.count:
                raise self._uneven(min(self.count, len(self._truths)), has_more_truths=len(self._truths) > self.count)

    def __iter__(self) -> Iterator[GivenCase]:
        names = None if self._keys is None else list(self._keys)
        predictions = iter(self._predictions) if self._keys is None else map(self._predictions.get, self._keys.values())
        truths = None if self._truths is None or self._truth_keys is not None else iter(self._truths)
        for position in count():
            if (prediction := next(predictions, _EXHAUSTED)) is _EXHAUSTED:
                break
            name = None if names is None else names[position]
            truth = self._truth_named(name) if truths is None else next(truths, _EXHAUSTED)
            if truth is _EXHAUSTED:
                raise self._uneven(position, has_more_truths=False)
            texts = None if self._truths is None else self._table.texts(position, name)
            yield GivenCase(position, name, prediction, truth, self._table.cells(position, name), texts)
            del prediction, truth  # so that the next case can take their memory
        if not position:
            raise ValueError("There are no predictions. Give at least one; a generator can be read only once.")
        self._table.check_length(position)
        if truths is not None and next(truths, _EXHAUSTED) is not _EXHAUSTED:
            raise self._uneven(position, has_more_truths=True)

    def _as_mapping_or_iterable(self, truths: Any) -> Any:
        _check_several(truths, "truths")
        if hasattr(truths, "columns"):
            raise TypeError(
                "truths cannot be a whole DataFrame. Give one column, as in frame.set_index('case')['volume'], or for "
                "several metrics frame.set_index('case')[[...]].to_dict('index')."
            )
        if self._keys is not None and has_named_index(truths):
            if truths.index.has_duplicates:
                raise ValueError(f"The truths name the case {truths.index[truths.index.duplicated()][0]!r} twice.")
            return truths.to_dict()
        if self._keys is not None and hasattr(truths, "iloc"):
            numbers = [as_label(number) for number in truths.index]
            if numbers != list(self._keys) and self._keys.keys() & numbers:
                raise ValueError(
                    "The truths' index may hold the cases' names, or only the numbers of rows. If they are names, give "
                    "truths.to_dict(). If the truths are in the predictions' order, give truths.to_list()."
                )
        if isinstance(truths, Mapping) and self._keys is None:
            raise ValueError(
                "The truths have names and the predictions have none, so they cannot be matched. Give both as mappings "
                "from the cases' names, or both as lists. For several metrics, each case's truth is a mapping."
            )
        return truths

    def _match_names(self, skips_unlabelled: bool) -> None:
        assert self._keys is not None
        assert self._truth_keys is not None
        unlabelled = [name for name in self._keys if name not in self._truth_keys]
        unpredicted = [name for name in self._truth_keys if name not in self._keys]
        if self._keys and len(unlabelled) == len(self._keys):
            raise ValueError(
                f"No name is in both the predictions ({listed(unlabelled, 3)}) and the truths "
                f"({listed(unpredicted, 3) or 'none'}). Give each truth the name of its prediction, also with case=."
            )
        self.remarks = unmatched_names(unlabelled, unpredicted)
        if skips_unlabelled:
            self._keys = {name: key for name, key in self._keys.items() if name in self._truth_keys}

    def _truth_named(self, name: str | None) -> Any:
        if self._truth_keys is None or name not in self._truth_keys:
            return None
        return self._truths[self._truth_keys[name]]

    def _uneven(self, shared: int, has_more_truths: bool) -> ValueError:
        if has_more_truths:
            finding = f"There are more truths than the {shared} predictions, so the case {shared} has no prediction."
        else:
            case = shared if self._keys is None else repr(list(self._keys)[shared])
            finding = f"There are only {shared} truths, so the case {case} has none."
        return ValueError(f"{finding} Give one for each prediction, in their order, with None where it is not known.")


def unmatched_names(unlabelled: list[str], unpredicted: list[str]) -> list[str]:
    """Remarks for the summary."""
    remarks = []
    if unlabelled:
        remarks.append(f"{len(unlabelled)} predictions have no label: {listed(unlabelled, 20)}.")
    if unpredicted:
        remarks.append(f"{len(unpredicted)} labels have no prediction: {listed(unpredicted, 20)}.")
    return remarks


def needed_columns(settings: Settings) -> dict[Any, str]:
    """Those that the table must have, each with what it gives."""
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
    """A metric's ``spacing=`` must not be passed over in silence."""
    for name, metric in settings.every_metric.items():
        if callable(metric.spacing):
            raise TypeError(
                f"The spacing= of {name!r} is a function of a batch, and there are no batches here. Give numbers or a "
                "column of the table, or give each Prediction its spacing."
            )
        if isinstance(metric.spacing, str | int):
            needed = {metric.spacing: f"the spacing of {name!r}"}
            CaseTable(table, names=None, needed=needed, optional=())  # which raises if the column is absent


def _fields_by_name(cases: Any) -> Fields:
    """Those of a path pattern, if all the cases have the same. A user's own lazy mapping is not looked into."""
    if not isinstance(cases, dict | SavedPredictions):
        return {}
    fields = {as_label(key): case.fields for key, case in cases.items() if isinstance(case, SavedPrediction)}
    kinds = {frozenset(own) for own in fields.values()}
    return fields if len(fields) == len(cases) and len(kinds) == 1 and all(kinds) else {}


def _keys_by_predicted_name(truths: Mapping[Any, Any], predicted_fields: Fields) -> dict[str, Any]:
    """Two patterns may have the same fields in another order, and so give one case two names."""
    true_fields = _fields_by_name(truths) if predicted_fields else {}
    order = list(next(iter(predicted_fields.values()), ()))
    return {name_in_order_of(order, as_label(key), true_fields.get(as_label(key), {})): key for key in truths}


def _columns_to_read(settings: Settings) -> tuple[dict[Any, str], list[Any]]:
    optional = [metric.spacing for metric in settings.every_metric.values() if isinstance(metric.spacing, str | int)]
    if settings.shift.key is not None:  # new cases may lack their class
        optional.append(settings.shift.key)
    return needed_columns(settings), optional


def _check_several(values: Any, what: str) -> None:
    if isinstance(values, str | os.PathLike):
        raise TypeError(f"{what} is a path. For a folder of masks, pass read_masks({os.fspath(values)!r}).")
    if isinstance(values, Prediction) or not isinstance(values, Iterable):
        raise TypeError(f"{what} is one {type(values).__name__}. Give a list, or a mapping from the cases' names.")
