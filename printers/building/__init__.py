"""Makes the stored .webpnp files match the printers.

Read `states` first, then `servers` (whom builds are for), `plan` (what should exist), `builder`
(which stores it) and `tasks` (which queue that). `everything` is build_webpnp, `cleanup` gives room
back, `verifying` is verify_storage, and `health` says whether the site can serve.
"""
