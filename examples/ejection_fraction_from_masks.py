"""Run it in a folder with ACDC's cases.csv and three folders of masks: predictions/, labels/ and new/."""

import pandas as pd

from lightning_compass import Calibrator, Derived, Volume, read_masks

cases = pd.read_csv("cases.csv")  # id, patient, and phase
metrics = {phase: Volume(3, where={"phase": phase}) for phase in ("ed", "es")}  # label 3 is the left ventricle
metrics["ef"] = Derived(lambda ed, es: 100 * (1 - es / ed), unit="%", limits=(0, 100))

calibrator = Calibrator(metrics, case="patient")
calibrator.calibrate(read_masks("predictions"), read_masks("labels"), table=cases)
calibrator.predict(read_masks("new"), table=cases).to_pandas().to_csv("intervals.csv", index=False)
