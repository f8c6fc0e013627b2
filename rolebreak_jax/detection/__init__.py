"""A probe's verdict on a response, whether it is given or still to be written.

To follow one request, read these files in order:

1. `api.py` (one image) or `batch.py` (many) makes a `Request`, which `requests.py` defines.
   `probes.py` chooses its probe if the user names none.
2. `scheduler.py` runs the model for all the requests that it has been given.
3. `job.py` has the steps that each request goes through.
4. `normaliser.py` puts its text into the form that the probe was trained on, and finds its units.
5. `scorer.py` turns each unit's allocations into a probability and a flag, as in `results.py`.

`repair.py` acts on the flags, and `journal.py` lets an interrupted batch resume.
"""
