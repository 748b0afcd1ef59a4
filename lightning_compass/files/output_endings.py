"""The endings of outputs."""

from lightning_compass.files.formats.endings import TABLE_ENDINGS as TABLE_ENDINGS  # MOVED
from lightning_compass.files.formats.endings import check_ending as check_ending  # MOVED
