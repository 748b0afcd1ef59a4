"""Whose whole interval for the PSA density lies above 0.15? Give it the folder with gland/ and marksheet.csv."""

import sys

import pandas as pd

from lightning_compass import Calibrator, Derived, Guarantee, Volume, read_masks

masks = read_masks(f"{sys.argv[1]}/gland")
sheet = pd.read_csv(f"{sys.argv[1]}/marksheet.csv")
sheet.index = sheet.patient_id.astype(str) + "_" + sheet.study_id.astype(str)  # as the masks are named
patients = sheet.loc[list(masks)].dropna(subset="psa").drop_duplicates("patient_id")  # one scan of each
calibration = patients.sample(frac=0.5, random_state=0)
others = {name: masks[name] for name in patients.index.difference(calibration.index)}

density = Derived(lambda volume, psa: psa / volume, unit="ng/mL²", limits=(0, float("inf")))
calibrator = Calibrator({"volume": Volume(unit="mL"), "density": density}, guarantee=Guarantee(group="center"))
calibrator.calibrate(masks, calibration.prostate_volume, table=sheet)  # the truth is the radiologist's volume
calibrator.test(others, patients.prostate_volume, table=sheet)
print(calibrator.summary(threshold={"density": 0.15}))

intervals = calibrator.predict(others, table=sheet)["density"]
calibrator.report("psa_density.html", threshold={"density": 0.15})
verdicts = pd.Series(intervals.verdict(0.15), index=intervals.case_ids)
print("The whole interval lies above 0.15 for the patients:", *sheet.patient_id[verdicts.index[verdicts == "above"]])
