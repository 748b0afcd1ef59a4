"""Comparing the parts of a synthetic case, such as its clicks and boxes, with those that it had in calibration.

Each function takes the sizes that calibration ``recorded``, or ``None`` if an earlier release made it, and the sizes
that are ``found`` now. Both have an entry for ``forward=``, or for each network.
"""

from collections.abc import Sequence

from lightning_compass.store.behaviour import Sizes, size_key

_EMPTY = (None, [0])


def doubtful_parts(recorded: list[Sizes] | None, found: list[Sizes]) -> list[list[str]]:
    """The paths of the parts that calibration's case did not have, or may have had in another size."""
    if recorded is None:
        return [[path for path, size in sizes.items() if size] for sizes in found]
    doubtful = []
    for before, now in zip(recorded, found, strict=False):
        doubtful.append([path for path, size in now.items() if path not in before or before[path] != size])
    return doubtful


def lacks_a_part(recorded: list[Sizes] | None, found: list[Sizes], mask_path: Sequence[object] | None) -> bool:
    """Whether a part that calibration's case had is missing or empty, so that there is nothing to rebuild it from.

    The true mask does not count, nor what is named after it, since new cases have none.
    """
    if recorded is None:
        return any(size in _EMPTY for sizes in found for size in sizes.values())
    mask_prefixes = (size_key(mask_path),) if mask_path else ()
    for before, now in zip(recorded, found, strict=False):
        for path, size in before.items():
            if size not in _EMPTY and now.get(path) in _EMPTY and not path.startswith(mask_prefixes):
                return True
    return False
