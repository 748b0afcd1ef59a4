"""Carrying the callback's state from one program to the next, which is what ``calibration_file=`` asks for.

Under LightningCLI, ``fit``, ``validate`` and ``predict`` are separate programs with no place to call ``save`` or
``load``. The file only fills in what the callback lacks. So it is read at set-up, where a mistake costs nothing, and
used when the loop starts, after Lightning has loaded any checkpoint.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning_compass._replacing import can_write
from lightning_compass.model.positions import current_rank
from lightning_compass.problems import notice, warn
from lightning_compass.store.state import State
from lightning_compass.store.storage import encode, read_state
from lightning_compass.store.stored import from_plain
from lightning_compass.trainer.callback_calibrator import CallbackCalibrator
from lightning_compass.trainer.ranks import broadcast_from_first_rank


class CalibrationFile:
    """The callback's file during one loop, or one call of its own methods. If it has no file, this does nothing.

    Args:
        calibrator: The callback's.
        will_write: The loop fits or calibrates.
        is_shared: Rank 0 reads the file for all, since nodes may share no disk.
    """

    def __init__(self, calibrator: CallbackCalibrator, will_write: bool, is_shared: bool = False) -> None:
        path = calibrator.callback.calibration_file
        self._path = None if path is None else Path(path)
        self._calibrator = calibrator
        self._stored: State | None = None
        self._replaced: State | None = None
        """The callback's own state, if the file's has taken its place."""
        self._weights_of_directions: str | None = None
        """If the directions came with a calibration in the file, the fingerprint of its weights."""
        if self._path is not None and (will_write or calibrator.state.calibration is None):
            read = _read_on_rank_0 if is_shared else _read
            self._stored = read(self._path, will_write)

    @property
    def has_calibration(self) -> bool:
        return self._stored is not None and self._stored.calibration is not None

    def supply_directions(self) -> None:
        """Before calibrating, give the callback the directions that its layer lacks."""
        calibrator = self._calibrator
        stored = self._stored
        if stored is None or calibrator.settings.layer is None or calibrator.state.directions:
            return
        calibrator.state = calibrator.state.merge_checkpoint(stored.without_calibration(), calibrator.settings)
        if stored.calibration is not None:
            self._weights_of_directions = stored.calibration.weights_fingerprint

    def supply_calibration(self) -> None:
        """Before testing or predicting, give the callback the file's calibration if it has none."""
        held = self._calibrator.state
        stored = self._stored
        self._stored = None  # a loop asks several times, and must warn only once
        if self._path is None or stored is None or stored.calibration is None:
            return
        if held.calibration is None:
            self._calibrator.take(stored, self._path)
            self._replaced = held
        elif encode(held.calibration) != encode(stored.calibration):
            warn(
                f"The checkpoint holds another calibration than {self._path}, and the checkpoint's is used. For the "
                "file's, save the checkpoint again after validate, or load only its weights."
            )

    def require_calibration(self) -> None:
        """Supply the calibration, and refuse to go on if the file has none either."""
        self.supply_calibration()
        if self._path is not None and self._calibrator.state.calibration is None:
            raise RuntimeError(
                f"{self.about_missing_calibration()}The callback is not calibrated: run validate with this "
                "calibration_file first."
            )

    def withdraw_calibration(self) -> None:
        """After an error, give the callback its own state back.

        The file may belong to older weights, and must not cost the callback newer directions.
        """
        if self._replaced is not None:
            self._calibrator.state = self._replaced
            self._replaced = None

    @contextmanager
    def calibrated(self) -> Iterator[None]:
        """Supply the calibration to a block that needs one, and withdraw it if the block fails."""
        self.require_calibration()
        try:
            yield
        except BaseException:
            self.withdraw_calibration()
            raise

    def about_missing_calibration(self) -> str:
        """Return a sentence about the file, to put before the news that the callback is not calibrated."""
        if self._path is None:
            return ""
        finding = "holds no calibration" if self._path.exists() else "does not exist"
        return f"The calibration_file {self._path} {finding}. "

    def write_calibration(self) -> None:
        """Write a new calibration to the file, on rank 0."""
        calibration = self._calibrator.state.calibration
        if self._path is None or calibration is None or current_rank() != 0:
            return
        self._calibrator.save(self._path)
        if self._weights_of_directions not in (None, calibration.weights_fingerprint):
            warn(
                f"The directions were taken from the calibration of other weights in {self._path}. They may give wider "
                "intervals, and only the cases that trained those weights are recognised as training data. After a "
                "new training, call fit_directions, or give it its own calibration_file."
            )

    def write_directions(self) -> None:
        """Write the directions at the end of fit, so that a later program can calibrate. No calibration is replaced."""
        calibrator = self._calibrator
        has_directions = calibrator.settings.layer is not None and bool(calibrator.state.directions)
        if self._path is None or not has_directions or current_rank() != 0:
            return
        if _is_in_use(self._path):
            notice(
                f"{self._path} is in use, so it does not get the new directions until validate runs in this program. "
                "To calibrate in another, give each training its own calibration_file."
            )
        else:
            calibrator.save(self._path)


def _read(path: Path, will_write: bool) -> State | None:
    """Read the file, or return ``None`` if it is absent or empty.

    One that is not ours is refused, and so never replaced.
    """
    if will_write and current_rank() == 0 and not can_write(path):
        raise ValueError(
            f"The calibration_file {path} cannot be written. Give a file name in a writable folder, and no link to a "
            "read-only file."
        )
    if not path.exists() or path.stat().st_size == 0:
        return None
    try:
        return from_plain(read_state(path))
    except ValueError as error:
        if not will_write:
            raise
        raise ValueError(
            f"The calibration_file {path} exists and cannot be read as a calibration, so it is not replaced. Remove "
            "it, or give another name."
        ) from error


def _read_on_rank_0(path: Path, will_write: bool) -> State | None:
    """Read the file on rank 0 for all ranks.

    An error is raised on every rank, since the others would else wait for ever.
    """
    outcome: State | Exception | None = None
    if current_rank() == 0:
        try:
            outcome = _read(path, will_write)
        except (ValueError, OSError) as error:
            outcome = error
    outcome = broadcast_from_first_rank(outcome)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _is_in_use(path: Path) -> bool:
    """Whether the file holds a calibration, or something foreign.

    Another program may have written it during a long fit.
    """
    try:
        stored = _read(path, will_write=False)
    except ValueError:
        return True
    return stored is not None and stored.calibration is not None
