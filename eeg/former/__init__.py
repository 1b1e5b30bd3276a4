"""What exists only so that runs from earlier releases get the samples and labels that they were trained on.

The readers know of it through two switches, which are off for all new work:

- `former`, for the data of format 1: channels go by their labels alone, and the label files of TUSZ and SeizeIT1
  are not read.
- `unchecked`, for the data of formats 1 and 2: verdicts in tables pass unheeded, every row and stamp of a headset's
  text is believed, copies of a session are kept, and the formats that came later are no recordings.

`reading` has the old ways with single files, and `runs` opens the data of an old run with them.
"""
