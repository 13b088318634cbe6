"""Makes the stored .webpnp files match the printers.

Read `states` first, then `servers` (whom builds are for), `plan` (what should exist), `builder`
(which stores it) and `tasks` (which queue that). `full_build` is build_webpnp, `cleanup` gives room
back, `verifying` is verify_storage, and `health` says whether the site can serve.
"""

from pathlib import Path

# Modules that earlier releases had here can still be imported from here.
__path__.append(str(Path(__file__).parent.parent / "released" / "building"))
