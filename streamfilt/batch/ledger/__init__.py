"""The ledger decides, before a job, whether to do it, and records it afterwards.

`interface.py` has the interface, which is also the ledger of a run that has no ledger file.
`outputs.py` and `in_place.py` keep their records in `database.py`.
"""
