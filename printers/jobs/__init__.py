"""The job queue.

    client ─► accept ─► storage and a Job row ─► claim the device ─► convert ─► transport ─► device

A job passes through these modules:

1. `_operations` answers the client's IPP request.
2. `_accepting` has `_receiving` store the document (see `_documents`), and then commits the Job.
3. `_sender` finds the devices that have jobs, and runs a `_lane` for each. A lane is the task that
   serves one device. It first locks the device through `_claims`.
4. The lane makes one `_attempt` at a time to send a job. For a driverless job, the attempt begins
   with `_converting`. `_counting` counts the pages while the job prints.
5. `_following` polls an IPP device until the device says what has become of the job.
6. `_usage` hands finished jobs to `printers.usage`.

Every change of a job goes through the table in `_states`.
"""
