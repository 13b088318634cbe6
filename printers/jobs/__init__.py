"""The job queue.

    client ─► admit ─► storage and a Job row ─► lane ─► convert ─► transport ─► device
                       the client hears          │
                         "accepted"        the outcome

A job passes through these modules:

1. `operations` answers the client's IPP request, with `describing` for the job's attributes.
2. `accepting` checks the `limits`, stores the document (see `documents`), and commits the Job.
3. `sender` finds the devices that have jobs, and runs a `lane` for each.
4. The lane makes one `attempt` at a time, which may begin with `converting`. An attempt returns an
   outcome, and so does each poll of an IPP device in `following`. The lane records the outcome, and
   has `counting` count the pages.
5. `upkeep` records usage, and ends and deletes what has become too old.

`help_desk` has what staff do with jobs. `fitness` says whether a job may go to a device, on every
one of these routes. `store` alone writes a Job row, by the table in `states`.
"""
