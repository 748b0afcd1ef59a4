"""Checking that the networks, or ``forward=``, are still the function that was calibrated.

Equal weights do not show that: an attribute or an unsaved buffer may have changed. So a calibration stores samples of
what each network gives for a synthetic case (`record_behaviour`), and a later loop runs the same case and compares
(`check_behaviour`). The step itself never gets that case, since it might save it.
"""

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
from lightning_compass.model.tracing.guards.synthetic import find_doubtful_parts, lacks_a_part, make_synthetic_case
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.store.behaviour import Behaviour, Sizes
from lightning_compass.store.recipe import FIRST, FORWARD, LogitsLocation

_MAX_SIDE_BY_DIMS = {2: 64, 3: 32}
"""The synthetic image is this small if the networks take that, so that the check is cheap."""
_SAMPLED_PIXELS = 4096
"""The real images' mean and standard deviation are taken at about this many pixels of each."""
_OUTPUT_SAMPLES = 128
"""How many values of each output are stored."""
_MAX_LOGIT = 12
"""The logits of ``forward=`` are clipped to this, since those of probabilities near 0 or 1 are mostly rounding."""
_TOLERANCE_ON_CPU = 2e-3
"""By what share of their norm the samples may differ, if both runs were on the CPU."""
_TOLERANCE_ON_DEVICE = 2e-2
"""The same if either was on another device."""
_TOLERANCE_IN_HALF = 0.2
"""The same if either was in half precision."""
_MIN_NORM = 1e-3
"""A smaller norm counts as this, so that an output near zero has some tolerance."""
_MAX_FLIPPED_SHARE = 0.04
"""The share of the samples that may differ, where a network returns a mask."""


class _SyntheticRun(NamedTuple):
    """What the synthetic case gave. Both lists have an entry for ``forward=``, or one for each network.

    Attributes:
        outputs: Samples of the output.
        sizes: The sizes of the parts that it was given beside the image.
    """

    outputs: list[Tensor]
    sizes: list[Sizes]


class _CannotRun(Exception):
    """The synthetic case cannot be run. The message says why, in words that follow "since"."""


def record_behaviour(source: StepSource, batch: Batch, behaviour: Behaviour) -> None:
    """Run the synthetic case and store what it gives, just after a calibration's first batch has been measured."""
    inputs = _list_inputs(source, batch)
    template = batch
    if inputs:
        _, template = inputs[0]
    image = as_plain_tensor(template.main_tensor)
    behaviour.mean, behaviour.std = _measure_channels(image)
    behaviour.device = image.device.type
    behaviour.is_half = _is_half(source)

    reason = _record_on_smallest_grid(source, batch, behaviour, list(template.grid))
    if not reason and source.runner.sandbox.has_drawn:
        reason = "the network draws random numbers"
    if reason:
        behaviour.unchecked.append(f"the synthetic case, since {reason}")
    elif source.recipe.rule == FORWARD and behaviour.input_sizes:
        # It gets the whole batch, whose other parts often differ between calibration and prediction. So their sizes are
        # kept only if it reads them.
        image_alone = _run_without_parts(source, batch, behaviour, [list(behaviour.input_sizes[0])])
        if _are_alike(behaviour.outputs, image_alone, _TOLERANCE_ON_CPU):
            behaviour.input_sizes = [{}]


def _measure_channels(image: Tensor) -> tuple[list[float], list[float]]:
    """Return each channel's mean and standard deviation over a batch, to two digits. A flat channel's is 1."""
    channels = image.shape[1] if image.ndim > 3 else 1
    pixels = image.reshape(len(image), channels, -1)
    stride = pixels.shape[2] // _SAMPLED_PIXELS | 1  # odd, so that it does not keep to a few columns
    by_channel = pixels[:, :, ::stride].transpose(0, 1).flatten(1).cpu().float()
    means = [float(f"{mean:.2g}") for mean in by_channel.mean(1).tolist()]
    stds = [float(f"{std:.2g}") or 1.0 for std in by_channel.std(1).tolist()]
    return means, stds


def _record_on_smallest_grid(source: StepSource, batch: Batch, behaviour: Behaviour, real_grid: list[int]) -> str:
    """Record a small synthetic case, or failing that one on the real grid. Return why neither ran, or ``""``."""
    small_grid = [min(size, _MAX_SIDE_BY_DIMS.get(len(real_grid), size)) for size in real_grid]
    reason = ""
    for grid in (small_grid, real_grid):
        behaviour.shape = grid
        try:
            run = _run_synthetic_case(source, batch, behaviour, seed=0)
        except _CannotRun as error:
            reason = str(error)
            continue
        behaviour.outputs = run.outputs
        behaviour.input_sizes = run.sizes
        return ""
    return reason


def check_behaviour(source: StepSource, batch: Batch, stored: Behaviour) -> str:
    """Refuse a pipeline that gives another output for the synthetic case, just after ``batch`` has been measured.

    Returns:
        Why the check could not be made though it could in calibration, or else ``""``.
    """
    if not stored.outputs:
        return ""
    tolerance = _choose_tolerance(source, batch, stored)
    sandbox = source.runner.sandbox

    def repeat_differs() -> bool:
        repeat = _run_synthetic_case(source, batch, stored, sandbox.take_seed())
        return _differ(run.outputs, repeat.outputs, tolerance)

    try:
        run = _run_synthetic_case(source, batch, stored, seed=0)
        if not _differ(stored.outputs, run.outputs, tolerance) or sandbox.was_run_random(repeat_differs):
            return ""
    except _CannotRun as error:
        return str(error)

    # The difference may come from a part beside the image that could not be made as it was in calibration.
    doubtful_parts = find_doubtful_parts(stored.input_sizes, run.sizes)
    without_them = run.outputs
    if any(doubtful_parts):
        without_them = _run_without_parts(source, batch, stored, doubtful_parts)
    if _are_alike(stored.outputs, without_them, tolerance):
        return ""
    reads_them = not _are_alike(run.outputs, without_them, tolerance)
    if reads_them or lacks_a_part(stored.input_sizes, run.sizes, source.recipe.target_path):
        if stored.input_sizes is None:
            return "an earlier release did not record the size of its prompt, which may be why its output differs"
        return "its prompt cannot be given the size that it had, which may be why its output differs"
    code = "forward=" if source.recipe.rule == FORWARD else "a network"
    raise changed_pipeline_error(f"on a synthetic case, {code} gives another output", stored)


def _choose_tolerance(source: StepSource, batch: Batch, stored: Behaviour) -> float:
    if stored.is_half or _is_half(source):
        return _TOLERANCE_IN_HALF
    if stored.device != "cpu" or batch.main_tensor.device.type != "cpu":
        return _TOLERANCE_ON_DEVICE
    return _TOLERANCE_ON_CPU


def _is_half(source: StepSource) -> bool:
    has_half_logits = any(part.logit_map.values.element_size() < 4 for part in source.parts)
    return has_half_logits or source.runner.is_half_precision


def _list_inputs(source: StepSource, batch: Batch) -> list[tuple[str, Batch]]:
    """List what is to be tried, by name, with the real input on which its synthetic one is modelled.

    That is ``forward=`` with its batch. Or it is each network that the step gave a map of the batch, and no other
    network's output, with the arguments of its first such call.
    """
    if source.recipe.rule == FORWARD or source.trace is None:
        return [("", batch)]
    by_network: dict[str, Batch] = {}
    for call in source.trace.watcher.step_calls:
        arguments = Batch({"args": call.args, "kwargs": call.kwargs})
        if arguments.maps and not any(origin.network_calls for origin in call.origins):
            first_map_path = next(iter(arguments.maps))
            by_network.setdefault(call.name, arguments.with_image_at(first_map_path))
    return list(by_network.items())


def _run_synthetic_case(source: StepSource, batch: Batch, behaviour: Behaviour, seed: int) -> _SyntheticRun:
    """Run the case that ``behaviour`` describes through each of `_list_inputs`, up to the first that fails.

    Raises:
        _CannotRun: Not even the first gave an output.
    """
    if behaviour.fingerprint_after_step:
        raise _CannotRun("the step loads other weights")
    if source.recipe.rule == FORWARD and not source.recipe.has_logits:
        raise _CannotRun("forward= gives no logits")
    run = _SyntheticRun([], [])
    reason = "the step calls no network"
    for index, (name, real_input) in enumerate(_list_inputs(source, batch)):
        wanted_sizes = _get_recorded_sizes(behaviour, index)
        try:
            case, sizes = make_synthetic_case(real_input, behaviour.shape, behaviour.mean, behaviour.std, wanted_sizes)
            if source.recipe.rule == FORWARD:
                run.outputs.append(_sample_forward(source, case, seed))
            else:
                run.outputs.append(_sample_network(source, name, case, seed))
            run.sizes.append(sizes)
        except (Exception, WriteStopped) as error:
            raise_if_fatal(error)
            reason = f"it gave {type(error).__name__}: {error}"
            break
    if not run.outputs:
        raise _CannotRun(reason)
    return run


def _run_without_parts(source: StepSource, batch: Batch, behaviour: Behaviour, parts: list[list[str]]) -> list[Tensor]:
    """Return the outputs with these parts of each input set to ``None``. There are none if the case cannot run so."""
    input_sizes: list[Sizes] = []
    for index, paths in enumerate(parts):
        input_sizes.append(_get_recorded_sizes(behaviour, index) | dict.fromkeys(paths, None))
    try:
        return _run_synthetic_case(source, batch, replace(behaviour, input_sizes=input_sizes), seed=0).outputs
    except _CannotRun:
        return []


def _get_recorded_sizes(behaviour: Behaviour, index: int) -> Sizes:
    if behaviour.input_sizes is None or index >= len(behaviour.input_sizes):
        return {}
    return behaviour.input_sizes[index]


def _sample_forward(source: StepSource, case: Batch, seed: int) -> Tensor:
    """Run ``forward=`` as far as its binarisation, and sample the logits there."""
    recipe = source.recipe
    location = recipe.logits_location or LogitsLocation(FIRST)
    trace = source.runner.run_to_binarisation(replace(recipe, image_path=None), case, location, draws=seed)
    try:
        parts = source.runs_to_binarisation.read(trace, location)
    except ValueError:  # the binarisation has changed
        parts = source.runs_to_binarisation.read(trace, LogitsLocation(FIRST))
    return _sample(parts[0].logit_map.logits().clamp(-_MAX_LOGIT, _MAX_LOGIT))


def _sample_network(source: StepSource, name: str, case: Batch, seed: int) -> Tensor:
    """Call the copy's network of this name, and sample the first map that it returns."""
    runner = source.runner
    network = runner.find_in_copy(name)
    if network is None:
        raise ValueError(f"{name} is no part of the module")

    def call() -> object:
        with runner.model.host.autocast():
            return network(*case.values["args"], **case.values["kwargs"])

    output = runner.run_network(name, network, call, seed)
    first_map = next(tensor for tensor in tensors(output) if tensor.ndim > 2)
    return _sample(as_plain_tensor(first_map))


def _sample(values: Tensor) -> Tensor:
    """Take some of the values, at steps of the golden ratio, which share no period with the map's rows."""
    fractions = torch.arange(_OUTPUT_SAMPLES, dtype=torch.float64) * (math.sqrt(5) - 1) / 2 % 1
    indices = (fractions * values.numel()).long()
    return values.detach().flatten()[indices.to(values.device)].cpu().float().nan_to_num(0, 0, 0)


def _differ(old_outputs: list[Tensor], new_outputs: list[Tensor], tolerance: float) -> bool:
    """Whether any output that both lists have differs by more than the tolerance."""
    for old, new in zip(old_outputs, new_outputs, strict=False):
        is_a_mask = torch.equal(old, old.round()) and torch.equal(new, new.round())
        if is_a_mask:
            differs = (old != new).float().mean() > _MAX_FLIPPED_SHARE
        else:
            differs = (new - old).norm() > tolerance * max(float(old.norm()), _MIN_NORM)
        if differs:
            return True
    return False


def _are_alike(old_outputs: list[Tensor], new_outputs: list[Tensor], tolerance: float) -> bool:
    """Whether every old output is there again, and does not differ."""
    return len(new_outputs) >= len(old_outputs) and not _differ(old_outputs, new_outputs, tolerance)
