"""Turning a batch's run into the `BatchPrediction`s that the core measures.

One prediction for the whole batch is the cheap way, and the usual one. But a run may have ended before it reached every
case. And a layer can be perturbed or summed for each case only if the network's rows are the batch's cases, which under
a sliding window they are not. Such cases are run again one at a time, and each becomes a prediction of its own.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.layers import describe_idle_layer, sum_by_case
from lightning_compass.model.network.perturbing import ImageChange
from lightning_compass.model.tracing.fallbacks import explain_early_end
from lightning_compass.model.tracing.perturbed_runs import CaseSkipped, PerturbedStepRuns, RunsToBinarisation
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.model.tracing.traced_rows import NotAllRows, TracedRows, align_mask_with_image, split_by_row
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import LogitsLocation


class PredictionBuilder:
    """Makes the predictions of one batch that has logits: call `read`, and give its result to `generate_predictions`.

    Args:
        runs: Makes further runs of the recipe that is measured.
        batch: The batch.
        trace: Its run.
        perturbs_by_case: Each case will get a perturbation of its own.
        changed_ahead: The batch's logits by row, for each change of the image that has been run already.
    """

    def __init__(
        self,
        runs: RunsToBinarisation,
        batch: Batch,
        trace: StepTrace,
        perturbs_by_case: bool,
        changed_ahead: Mapping[ImageChange, list[LogitMap]],
    ) -> None:
        self._runs = runs
        self._recipe = runs.reader.recipe
        self._layers = list(runs.runner.trials)
        self._batch = batch
        self._trace = trace
        self._perturbs_by_case = perturbs_by_case
        self._changed_ahead = changed_ahead

    def read(self, is_calibrated: bool) -> list[TracedRows]:
        """Read the run as the recipe says. At the binarisation, rows that the run did not reach are left out.

        Args:
            is_calibrated: The recipe is a stored one. That only changes the wording of an error.
        """
        if self._recipe.stops_at_binarisation:
            return self._read_at_binarisation(is_calibrated)
        trace = self._trace
        if not trace.has_returned:
            raise Unreadable(explain_early_end(trace, is_calibrated)) from trace.error
        try:
            return self._runs.reader.read_output(trace)
        except NotAllRows as incomplete:
            if len(self._batch) == 1:
                raise
            logits_behind = []
            for row in range(len(self._batch)):
                part = self._run_alone(row, incomplete.location)[1]
                logits_behind.append(replace(part, is_binarised_by_case=True))
            return self._runs.reader.read_output(trace, logits_behind=logits_behind)

    def generate_predictions(self, parts: list[TracedRows]) -> Iterator[BatchPrediction]:
        """Yield one prediction for the batch if that will do, and else one for each case that is not skipped."""
        batch = self._batch
        is_one_part = len(parts) == 1 and parts[0].rows == slice(0, len(batch))
        if is_one_part and not self._needs_each_row_alone(parts[0]):
            yield self._make_prediction(batch, self._trace, parts[0])
            return

        reached = split_by_row(parts)
        for row in range(len(batch)):
            trace = self._trace
            part = reached.pop(row, None)
            if part is None:
                assert self._recipe.logits_location is not None
                try:
                    trace, part = self._run_alone(row, self._recipe.logits_location)
                except CaseSkipped:
                    continue
            elif self._needs_recorded_calls(part):
                # The mask stays the one from the whole run, and the logits are those that will be perturbed.
                trace, alone = self._run_alone(row, part.location)
                part = replace(part, logit_map=alone.logit_map, location=alone.location)
            yield self._make_prediction(batch.row(row), trace, part)

    def _read_at_binarisation(self, is_calibrated: bool) -> list[TracedRows]:
        """Read the logits at the recipe's location, for the rows that the run has reached."""
        reader = self._runs.reader
        trace = self._trace
        assert self._recipe.logits_location is not None
        try:
            return reader.read_logits(trace, self._recipe.logits_location, is_checked=True)
        except NotAllRows as incomplete:
            if len(self._batch) == 1:
                raise
            return incomplete.found
        except Unreadable:
            if trace.has_failed and not trace.has_returned:
                raise Unreadable(explain_early_end(trace, is_calibrated)) from trace.error
            # The step binarises elsewhere than it did. If it has another threshold, a guard will say so.
            return reader.read_logits(trace, reader.find_likely_location(trace), is_checked=True)

    def _run_alone(self, row: int, location: LogitsLocation) -> tuple[StepTrace, TracedRows]:
        """Run and record one row by itself as far as its logits. Return the run, and those logits as that row's."""
        trace = self._runs.run(self._batch.row(row), location, self._runs.runner.make_recorded_calls)
        part = self._runs.read(trace, location, is_checked=True)[0]
        return trace, replace(part, rows=slice(row, row + 1))

    def _needs_recorded_calls(self, part: TracedRows) -> bool:
        """Whether these rows will be run again: to perturb a layer, or to post-process perturbed logits."""
        return bool(self._layers) or (self._perturbs_by_case and not part.is_direct)

    def _needs_each_row_alone(self, part: TracedRows) -> bool:
        """Whether the cases must be run one at a time, although the batch's run has given them all as this ``part``."""
        if len(self._batch) == 1 or not self._needs_recorded_calls(part):
            return False
        if part.is_binarised_by_case and self._layers:
            # A perturbed run of the step would end at the first case.
            reruns = PerturbedStepRuns(self._runs, self._batch, self._trace, part, {})
            if not all(reruns.can_replay_without_step(layer) for layer in self._layers):
                return True
        must_tell_cases_apart = self._sums_layers(part) or self._perturbs_by_case
        return must_tell_cases_apart and not self._has_one_network_row_per_case(part)

    def _has_one_network_row_per_case(self, part: TracedRows) -> bool:
        """Whether each call's rows are the batch's. Sliding windows mix cases, but flips and ensembles do not."""
        input_shapes = self._trace.watcher.input_shapes
        row_counts = {shape[0] for shape in input_shapes}
        for sums_by_call in self._trace.layer_sums.values():
            row_counts.update(map(len, sums_by_call))
        if not row_counts <= {len(self._batch)}:
            return False
        if len(input_shapes) < 2:
            return True
        gets_whole_images = sorted(input_shapes[0][2:]) == sorted(self._batch.main_tensor.shape[2:])
        return gets_whole_images and not part.is_stitched

    def _sums_layers(self, part: TracedRows) -> bool:
        """Whether the layers' summed outputs are wanted as features of these cases."""
        return bool(self._layers) and (self._recipe.sums_windows or not part.is_stitched)

    def _make_prediction(self, part_batch: Batch, trace: StepTrace, part: TracedRows) -> BatchPrediction:
        """Make the prediction for a ``part``, whose rows alone are ``part_batch`` and were recorded in ``trace``."""
        for layer, sums_by_call in trace.layer_sums.items():
            if not sums_by_call:
                raise Unreadable(describe_idle_layer(layer))
        layer_sums = {}
        if self._sums_layers(part):
            layer_sums = {layer: sum_by_case(sums, len(part_batch)) for layer, sums in trace.layer_sums.items()}

        changed_ahead = {}
        if part.location == self._recipe.logits_location:
            changed_ahead = {change: by_row[part.rows] for change, by_row in self._changed_ahead.items()}
        mask = part.mask
        if self._recipe.stops_at_binarisation:
            mask = align_mask_with_image(part, self._batch.grid)
        return BatchPrediction(
            mask,
            part.logit_map,
            part.is_direct,
            layer_sums,
            batch=self._batch,
            rows=part.rows,
            geometry=part.geometry,
            reruns=PerturbedStepRuns(self._runs, part_batch, trace, part, changed_ahead),
        )
