"""The experiments that study.ipynb reports. This code only makes the study, so it is not part of the library."""
