"""Whether the networks, or ``forward=``, are still the function that was calibrated, judged on a synthetic case."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.guards.same_pipeline import changed_pipeline_error
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import tensors
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.tracing.guards.chance import is_random
from lightning_compass.model.tracing.guards.prompts import doubtful_parts, lacks_a_part
from lightning_compass.model.tracing.guards.synthetic import synthetic_batch
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.store.behaviour import Behaviour, Sizes
from lightning_compass.store.recipe import FIRST, FORWARD, LogitsLocation

_SIDES = {2: 64, 3: 32}
_SAMPLES = 128
# By how far an output may differ: on the CPU, on another device, and in half precision.
_TOLERANCES = (2e-3, 2e-2, 0.2)
_FLIPPED_SHARE = 0.04
"""Of the samples of a mask, where a network returns one."""


class SyntheticRun(NamedTuple):
    """For ``forward=``, or for each network: samples of its output, and the sizes of what it was given."""

    outputs: list[Tensor]
    sizes: list[Sizes]


class CannotRun(Exception):
    pass


def record_behaviour(source: StepSource, batch: Batch, into: Behaviour) -> None:
    """Just after ``batch`` has been measured. The synthetic image is small if the networks take a small one."""
    inputs = _inputs(source, batch)
    template = inputs[0][1] if inputs else batch
    image, grid = as_plain_tensor(template.main_tensor), list(template.grid)
    channels = image.reshape(len(image), image.shape[1] if image.ndim > 3 else 1, -1)
    channels = channels[:, :, :: channels.shape[2] // 4096 | 1].transpose(0, 1).flatten(1).cpu().float()
    into.mean, spread = (
        [float(f"{each:.2g}") for each in part.tolist()] for part in (channels.mean(1), channels.std(1))
    )
    into.std = [each or 1.0 for each in spread]
    into.device, into.is_half = image.device.type, _is_half(source)
    reason = ""
    for into.shape in ([min(size, _SIDES.get(len(grid), size)) for size in grid], grid):
        try:
            into.outputs, into.input_sizes = _run_synthetic_case(source, batch, into, seed=0)
            reason = ""
        except CannotRun as error:
            reason = str(error)
        else:
            break
    if not reason and source.runner.stand_in.has_drawn:
        reason = "the network draws random numbers"
    if not reason and source.recipe.rule == FORWARD and into.input_sizes:
        # It gets the whole batch, whose other parts often differ between calibration and prediction.
        alone = _outputs_without(source, batch, into, [list(into.input_sizes[0])])
        if _are_alike(into.outputs, alone, _TOLERANCES[0]):
            into.input_sizes = [{}]
    into.unchecked += [f"the synthetic case, since {reason}"] if reason else []


def check_behaviour(source: StepSource, batch: Batch, stored: Behaviour) -> str:
    """Just after ``batch`` has been measured. Returns why the check could not run, if it could in calibration."""
    if not stored.outputs:
        return ""
    is_elsewhere = stored.device != "cpu" or batch.main_tensor.device.type != "cpu"
    tolerance = _TOLERANCES[2 if stored.is_half or _is_half(source) else int(is_elsewhere)]
    stand_in = source.runner.stand_in

    def repeat_differs() -> bool:
        repeat = _run_synthetic_case(source, batch, stored, stand_in.next_seed())
        return _differ(found.outputs, repeat.outputs, tolerance)

    try:
        found = _run_synthetic_case(source, batch, stored, seed=0)
        if not _differ(stored.outputs, found.outputs, tolerance):
            return ""
        if is_random(stand_in, repeat_differs):
            return ""
    except CannotRun as error:
        return str(error)

    # The difference may come from a part beside the image that could not be made as it was in calibration.
    doubtful = doubtful_parts(stored.input_sizes, found.sizes)
    without_them = _outputs_without(source, batch, stored, doubtful) if any(doubtful) else found.outputs
    if _are_alike(stored.outputs, without_them, tolerance):
        return ""
    reads_them = not _are_alike(found.outputs, without_them, tolerance)
    if reads_them or lacks_a_part(stored.input_sizes, found.sizes, source.recipe.target_path):
        if stored.input_sizes is None:
            return "an earlier release did not record the size of its prompt, which may be why its output differs"
        return "its prompt cannot be given the size that it had, which may be why its output differs"
    what = "forward=" if source.recipe.rule == FORWARD else "a network"
    raise changed_pipeline_error(f"on a synthetic case, {what} gives another output", stored)


def _outputs_without(source: StepSource, batch: Batch, form: Behaviour, parts: list[list[str]]) -> list[Tensor]:
    """With these parts of each input set to ``None``. Empty if the case cannot run so."""
    recorded = iter(form.input_sizes or ())
    sizes: list[Sizes] = [next(recorded, {}) | dict.fromkeys(paths) for paths in parts]
    try:
        return _run_synthetic_case(source, batch, replace(form, input_sizes=sizes), seed=0).outputs
    except CannotRun:
        return []


def _are_alike(old: list[Tensor], new: list[Tensor], tolerance: float) -> bool:
    return len(new) >= len(old) and not _differ(old, new, tolerance)


def _inputs(source: StepSource, batch: Batch) -> list[tuple[str, Batch]]:
    """``forward=`` with its batch, or each network that the step gave a map of the batch, with those arguments."""
    if source.recipe.rule == FORWARD or source.run is None:
        return [("", batch)]
    found: dict[str, Batch] = {}
    for call in source.run.watcher.step_calls:
        arguments = Batch({"args": call.args, "kwargs": call.kwargs})
        if arguments.maps and not any(each.members for each in call.origins):
            found.setdefault(call.name, arguments.knowing_image(next(iter(arguments.maps))))
    return list(found.items())


def _run_synthetic_case(source: StepSource, batch: Batch, form: Behaviour, seed: int) -> SyntheticRun:
    if form.fingerprint_after_step:
        raise CannotRun("the step loads other weights")
    if source.recipe.rule == FORWARD and not source.recipe.has_logits:
        raise CannotRun("forward= gives no scores")
    found = SyntheticRun([], [])
    reason = "the step calls no network"
    wanted_sizes = iter(form.input_sizes or ())
    for name, inputs in _inputs(source, batch):
        try:
            case, sizes = synthetic_batch(inputs, form.shape, form.mean, form.std, next(wanted_sizes, {}))
            if source.recipe.rule == FORWARD:
                found.outputs.append(_of_forward(source, case, seed))
            else:
                found.outputs.append(_of_network(source, name, case, seed))
            found.sizes.append(sizes)
        except (Exception, WriteStopped) as error:
            raise_if_fatal(error)
            reason = f"it gave {type(error).__name__}: {error}"
            break
    if not found.outputs:
        raise CannotRun(reason)
    return found


def _of_forward(source: StepSource, case: Batch, seed: int) -> Tensor:
    recipe, place = source.recipe, source.recipe.logits_location or LogitsLocation(FIRST)
    run = source.runner.to_binarisation(replace(recipe, image_path=None), case, place, draws=seed)
    try:
        logit_map = source.cut_runs.read(run, place)[0].logit_map
    except ValueError:  # the cut has changed
        logit_map = source.cut_runs.read(run, LogitsLocation(FIRST))[0].logit_map
    return _sampled(logit_map.logits().clamp(-12, 12))


def _of_network(source: StepSource, name: str, case: Batch, seed: int) -> Tensor:
    runner = source.runner
    if (network := runner.counterpart(name)) is None:
        raise ValueError(f"{name} is no part of the module")

    def call() -> object:
        with runner.model.host.autocast():
            return network(*case.values["args"], **case.values["kwargs"])

    return _sampled(
        next(as_plain_tensor(each) for each in tensors(runner.on_network(name, network, call, seed)) if each.ndim > 2)
    )


def _sampled(values: Tensor) -> Tensor:
    """At places that share no period with the map's rows."""
    places = (torch.arange(_SAMPLES, dtype=torch.float64) * (math.sqrt(5) - 1) / 2 % 1 * values.numel()).long()
    return values.detach().flatten()[places.to(values.device)].cpu().float().nan_to_num(0, 0, 0)


def _differ(old: list[Tensor], new: list[Tensor], tolerance: float) -> bool:
    for before, after in zip(old, new, strict=False):
        is_a_mask = torch.equal(before, before.round()) and torch.equal(after, after.round())
        if is_a_mask and (before != after).float().mean() > _FLIPPED_SHARE:
            return True
        if not is_a_mask and (after - before).norm() > tolerance * max(float(before.norm()), 1e-3):
            return True
    return False


def _is_half(source: StepSource) -> bool:
    has_half_logits = any(each.logit_map.values.element_size() < 4 for each in source.readings)
    return has_half_logits or "16" in source.runner.model.host.precision
